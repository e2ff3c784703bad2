# Federated Douglas-Rachford, accelerated; clients solve local problems
_target_: rayrbc.methods.AcFedDR
schedule: null  # arcog, arbc, anderson, secant or none; by default it goes by the sampling and the mode
resolvent_step: null  # β; giving one fixes it
relaxation: null  # between 0 and 2
damping: 50.0
restart: true
