# Restarted Halpern primal-dual hybrid gradient; for matrix games, and linear and quadratic programs
_target_: rayrbc.methods.PDHG
dual_step: null  # for a program: balanced against the primal steps
scale: true
