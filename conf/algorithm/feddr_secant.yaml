# Federated Douglas-Rachford with the server's models of its clients, for any sampling
_target_: rayrbc.methods.SecantFedDR
resolvent_step: null  # β; giving one fixes it
relaxation: null  # between 0 and 2
restart: true
