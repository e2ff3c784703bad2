# Accelerated randomized Bregman coordinate descent
_target_: rayrbc.methods.ARBCD
constants: local
exponent: 2.0
first_weight: null
restart: true
