# Federated Douglas-Rachford with the papers' momentum; clients solve local problems
_target_: rayrbc.methods.AcFedDR
schedule: null  # arcog by default, or arbc
resolvent_step: null  # β; giving one fixes it
relaxation: null  # between 0 and 2
damping: 50.0
restart: true
local_steps: 20  # of a stochastic client's local solve
