# Accelerated Bregman proximal gradient (arbcd with all blocks at once)
_target_: rayrbc.methods.ABPG
constants: local
exponent: 2.0
first_weight: null
restart: true
