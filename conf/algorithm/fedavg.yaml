# Federated averaging, a baseline that only gets near the solution
_target_: rayrbc.methods.FedAvg
step: null
local_steps: null
