# Logistic regression on the worst of several noisy versions of the data
_target_: rayrbc.problems.robust_logistic
data: ???
target: null
drop: null
header: null
missing: refuse
versions: 10
noise: 0.5
l1: 5.0e-4
blocks: 5
seed: 0
