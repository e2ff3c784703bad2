# Federated averaging with control variates against the clients' drift
_target_: rayrbc.methods.Scaffold
step: null
local_steps: null  # 5, or 20 for stochastic clients
