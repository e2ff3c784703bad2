# Privacy-preserving solver for the prices of a distribution grid
_target_: rayrbc.methods.PPDLMP
dual_step: null
