# Block primal-dual method with the accelerated steps, for strongly convex costs
_target_: rayrbc.methods.AcceleratedPrimalDual
dual_step: null
scale: true
restart: true
