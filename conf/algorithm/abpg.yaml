# Accelerated Bregman proximal gradient: ARBCD with all blocks at once
_target_: rayrbc.methods.ABPG
constants: local  # or paper, or a number
exponent: 2.0
first_weight: null  # the sampling's smallest marginal
restart: true
