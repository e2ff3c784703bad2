# Non-negative matrix factorisation under the KL divergence (nonconvex)
_target_: rayrbc.problems.nmf
matrix: null  # generated counts
rank: 5
seed: 0
