# Bregman proximal gradient: RBCD with all blocks at once
_target_: rayrbc.methods.BPG
constants: local  # or paper, or a number
extrapolate: null  # these three are on with local constants
newton: null
working_set: null
