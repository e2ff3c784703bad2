# Logistic regression against the worst of several noisy versions of the features
_target_: rayrbc.problems.robust_logistic
data: ???
target: null
drop: null
header: null  # true or false, for a table whose first row could be either
missing: refuse  # or drop, to leave out the rows with missing values
versions: 10
noise: 0.5  # standard deviation
l1: 5.0e-4
blocks: 5
seed: 0
