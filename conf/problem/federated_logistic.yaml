# Logistic regression on samples that are held by clients
_target_: rayrbc.problems.federated_logistic
data: ???
clients: null
partition: even
concentration: 0.1
l1: 0.0
l2: 0.0
intercept: false
normalize: false
target: null
drop: null
header: null
missing: refuse
categories: null
test: null
seed: 0
