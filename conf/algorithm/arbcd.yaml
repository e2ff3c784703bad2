# Accelerated randomized Bregman coordinate descent
_target_: rayrbc.methods.ARBCD
constants: local  # or paper, or a number
exponent: 2.0
first_weight: null  # the sampling's smallest marginal
restart: true
