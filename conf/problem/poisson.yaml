# Recover x ≥ 0 from Poisson counts whose means are Ax + background
_target_: rayrbc.problems.poisson
matrix: null
counts: null
direction: forward
background: 0.0
l1: 0.0
l2: 0.0
blocks: null
size: null
seed: 0
header: null
