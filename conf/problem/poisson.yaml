# Poisson inverse problem: min KL(counts, Ax + background) over x ≥ 0
_target_: rayrbc.problems.poisson
matrix: null
counts: null
direction: forward  # or reverse, for KL(Ax + background, counts)
background: 0.0  # a number or a file
l1: 0.0
l2: 0.0
blocks: null  # one coordinate each
size: null  # generate a square instance, instead of reading matrix and counts
seed: 0
header: null  # true or false, for a table whose first row could be either
