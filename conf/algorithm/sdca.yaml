# Dual coordinate ascent, a sample at a time, for linear models with l2; the workers hold rows
_target_: rayrbc.methods.SDCA
