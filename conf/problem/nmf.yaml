# Non-negative matrix factorisation under the KL divergence (nonconvex)
_target_: rayrbc.problems.nmf
matrix: null  # generated counts
rank: 5
seed: 0
header: null  # true or false, for a table whose first row could be either
