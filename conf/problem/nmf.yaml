# Non-negative matrix factorisation under the KL divergence (nonconvex)
_target_: rayrbc.problems.nmf
matrix: null
rank: 5
seed: 0
header: null
