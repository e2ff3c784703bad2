# Restarted Halpern primal-dual hybrid gradient; for matrix games
_target_: rayrbc.methods.PDHG
