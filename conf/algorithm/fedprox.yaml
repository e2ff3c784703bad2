# Federated averaging whose local steps are pulled back to the server's point
_target_: rayrbc.methods.FedProx
step: null
local_steps: null  # 5, or 20 for stochastic clients
mu: null  # the weight of the proximal term
