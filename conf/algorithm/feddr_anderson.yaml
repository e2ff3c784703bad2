# feddr with Anderson extrapolation, for rounds with all clients
_target_: rayrbc.methods.AndersonFedDR
resolvent_step: null
relaxation: null
restart: true
