# Federated Douglas-Rachford splitting, which can run asynchronously
_target_: rayrbc.methods.FedDR
resolvent_step: null
relaxation: null
restart: true
local_steps: 20
