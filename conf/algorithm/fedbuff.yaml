# Federated averaging for engine.mode=async: the server moves whenever its buffer is full
_target_: rayrbc.methods.FedBuff
step: null
local_steps: null  # 5, or 20 for stochastic clients
buffer_size: null  # as many clients as a round has
server_step: 1.0
