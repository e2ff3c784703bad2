# Federated Douglas-Rachford without momentum; it may run asynchronously
_target_: rayrbc.methods.FedDR
resolvent_step: null  # β; giving one fixes it
relaxation: null  # between 0 and 2
restart: true
local_steps: 20  # of a stochastic client's local solve
