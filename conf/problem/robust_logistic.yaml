# Logistic regression against the worst of several noisy versions of the features
_target_: rayrbc.problems.robust_logistic
data: ???
target: null
drop: null
versions: 10
noise: 0.5  # standard deviation
l1: 5.0e-4
blocks: 5
seed: 0
