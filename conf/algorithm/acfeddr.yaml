# Federated Douglas-Rachford splitting with momentum
_target_: rayrbc.methods.AcFedDR
schedule: null
resolvent_step: null
relaxation: null
damping: 50.0
restart: true
local_steps: 20
