# Federated averaging that corrects for the clients' drift
_target_: rayrbc.methods.Scaffold
step: null
local_steps: null
