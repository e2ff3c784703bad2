# Bregman proximal gradient (rbcd with all blocks at once)
_target_: rayrbc.methods.BPG
constants: local
extrapolate: null
newton: null
working_set: null
