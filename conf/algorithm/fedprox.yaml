# Federated averaging with a proximal term
_target_: rayrbc.methods.FedProx
step: null
local_steps: null
mu: null
