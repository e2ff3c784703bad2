# Block primal-dual method with constant steps, for linear constraints
_target_: rayrbc.methods.PrimalDual
dual_step: null
scale: true
restart: true
metric: scalar
