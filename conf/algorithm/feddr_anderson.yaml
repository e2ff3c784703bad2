# Federated Douglas-Rachford with Anderson's extrapolation, for all clients in every round
_target_: rayrbc.methods.AndersonFedDR
resolvent_step: null  # β; giving one fixes it
relaxation: null  # between 0 and 2
restart: true
