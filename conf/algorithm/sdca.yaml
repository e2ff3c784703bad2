# Stochastic dual coordinate ascent, for linear models with an l2 penalty
_target_: rayrbc.methods.SDCA
