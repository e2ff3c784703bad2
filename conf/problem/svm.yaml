# A linear support vector machine, for two classes
_target_: rayrbc.problems.svm
data: ???
l2: null
intercept: false
normalize: false
target: null
drop: null
header: null
missing: refuse
test: null
weights: null
penalty_weights: null
