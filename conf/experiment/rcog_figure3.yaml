# RCOG Figure 3: OG and RCOG on a nonconvex game on simplices
# Every curve has the best of 12 settings, tried on another instance with p = 400.
# They cross the step with three weights of optimism or damping.
overrides: >-
  problem=minimax problem.seed=${seed} stop.tol=0 stop.max_passes=100
  problem.simplices=true problem.splitting=forward_backward_forward problem.floor=-0.5
seeds: 10
panels:
  p = 5000: problem.dimension=5000
  p = 10000: problem.dimension=10000
curves:
  OG: algorithm=og problem.blocks=1 algorithm.step=0.9 algorithm.optimism=0.1111
  RCOG, 10 blocks: algorithm=rcog problem.blocks=10 algorithm.step=0.112 algorithm.optimism=0.2833
  RCOG, 50 blocks: algorithm=rcog problem.blocks=50 algorithm.step=0.0301 algorithm.optimism=0.4692
plots:
  - {x: passes}
quick:
  seeds: 2
  overrides: stop.max_passes=40
  panels:
    p = 200: problem.dimension=200
