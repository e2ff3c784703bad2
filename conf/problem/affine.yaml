# The linear system Gx + g = 0, from files
_target_: rayrbc.problems.affine
matrix: ???
offset: ???
blocks: null  # a number, or a list of sizes
symmetrise: null  # solve G Gᵀ z + g = 0; by default only if G is far from monotone
header: null  # true or false, for a table whose first row could be either
