# Primal-dual hybrid gradient, for programs and matrix games
_target_: rayrbc.methods.PDHG
dual_step: null
scale: true
