# Restarted Halpern primal-dual hybrid gradient; for matrix games, and linear and quadratic programs
_target_: rayrbc.methods.PDHG
