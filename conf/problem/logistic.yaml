# Logistic regression with an l1 and l2 penalty
_target_: rayrbc.problems.logistic
data: ???
l1: null
l2: 0.0
intercept: false
normalize: false
target: null
drop: null
header: null
missing: refuse
test: null
blocks: null
weights: null
penalty_weights: null
positive: false
groups: null
