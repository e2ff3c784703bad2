# Federated averaging, the baseline; it settles near the solution
_target_: rayrbc.methods.FedAvg
step: null
local_steps: 5
