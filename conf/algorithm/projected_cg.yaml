# Projected conjugate gradients, for Poisson counts
_target_: rayrbc.methods.ProjectedCG
