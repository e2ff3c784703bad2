# Federated averaging, the baseline; it settles near the solution
_target_: rayrbc.methods.FedAvg
step: null
local_steps: null  # 5, or 20 for stochastic clients
