# A linear or quadratic program with bounds, under equations that need not be consistent
_target_: rayrbc.problems.constrained
matrix: ???
rhs: ???
cost: 0.0  # this and the next three: one number, a list or a file
curvature: 0.0
lower: null
upper: null
blocks: null
