# Buffered federated averaging, for engine.mode=async
_target_: rayrbc.methods.FedBuff
step: null
local_steps: null
buffer_size: null
server_step: 1.0
