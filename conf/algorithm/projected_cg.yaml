# Projected conjugate gradients, for counts; it needs only products with the whole matrix
_target_: rayrbc.methods.ProjectedCG
