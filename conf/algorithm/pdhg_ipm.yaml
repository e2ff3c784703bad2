# pdhg, which hands over to an interior-point method where sparse factors are cheap; for linear and quadratic programs
_target_: rayrbc.methods.PdhgIpm
dual_step: null  # balanced against the primal steps
scale: true
