# feddr in which the server models its clients, for any sampling
_target_: rayrbc.methods.SecantFedDR
resolvent_step: null
relaxation: null
restart: true
