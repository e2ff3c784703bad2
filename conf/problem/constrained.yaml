# A linear or quadratic program, given as matrices and vectors
_target_: rayrbc.problems.constrained
matrix: ???
rhs: null
cost: 0.0
curvature: 0.0
lower: null
upper: null
hessian: null
blocks: null
row_lower: null
row_upper: null
header: null
