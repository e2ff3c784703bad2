# Accelerated block primal-dual method, for strongly convex costs
_target_: rayrbc.methods.AcceleratedPrimalDual
dual_step: null
scale: true
restart: true
