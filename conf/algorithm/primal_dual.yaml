# Block primal-dual method for linear constraints, with constant steps
_target_: rayrbc.methods.PrimalDual
dual_step: null
scale: true
restart: true
metric: scalar  # or matrix
