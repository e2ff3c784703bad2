# Proximal Newton method, for linear models
_target_: rayrbc.methods.Newton
