# Randomized Bregman coordinate descent
_target_: rayrbc.methods.RBCD
constants: local
extrapolate: null
newton: null
working_set: null
