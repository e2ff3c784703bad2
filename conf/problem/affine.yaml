# The linear system Gx + g = 0
_target_: rayrbc.problems.affine
matrix: ???
offset: ???
blocks: null
symmetrise: null
header: null
