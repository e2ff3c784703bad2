# Randomized Bregman coordinate descent
_target_: rayrbc.methods.RBCD
constants: local  # or paper, or a number
extrapolate: null  # these three are on with local constants
newton: null
working_set: null
