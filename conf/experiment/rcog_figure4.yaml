# RCOG Figure 4: SBOE and ARCOG on a monotone game on simplices
# Every curve has the best of 12 settings, tried on another instance with p = 400.
# They cross the step with three weights of optimism or damping.
overrides: >-
  problem=minimax problem.seed=${seed} stop.tol=0 stop.max_passes=100
  problem.simplices=true problem.splitting=forward_backward_forward
seeds: 10
panels:
  p = 5000: problem.dimension=5000
  p = 10000: problem.dimension=10000
curves:
  SBOE: algorithm=sboe problem.blocks=50 algorithm.step=0.016 algorithm.extrapolation=0.884
  ARCOG: algorithm=arcog problem.blocks=50 algorithm.step=0.024 algorithm.damping=30
plots:
  - {x: passes}
quick:
  seeds: 2
  overrides: stop.max_passes=40
  panels:
    p = 200: problem.dimension=200
