# A linear or quadratic program with bounds, under inequalities or under equations that may conflict
_target_: rayrbc.problems.constrained
matrix: ???
rhs: null  # or else limits on the rows, in row_lower and row_upper
cost: 0.0  # this and the next three: one number, a list or a file
curvature: 0.0
lower: null
upper: null
hessian: null  # a symmetric matrix Q, which adds xᵀQx/2
blocks: null
row_lower: null
row_upper: null
header: null  # whether the first row of a table is one, if the rows below it do not tell
