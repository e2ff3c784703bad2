# RCOG Figure 1: OG and RCOG on an unconstrained average of nonconvex games
# Every curve has the best of 15 settings, tried on another instance with p = 1000.
# They cross the step with three weights of optimism or damping.
overrides: problem=minimax problem.seed=${seed} stop.tol=0 stop.max_passes=200 problem.floor=-0.1
seeds: 10
panels:
  p = 1000: problem.dimension=1000
  p = 2000: problem.dimension=2000
curves:
  OG: algorithm=og problem.blocks=1 algorithm.step=1.3 algorithm.optimism=0.2308
  RCOG, 10 blocks: algorithm=rcog problem.blocks=10 algorithm.step=0.225 algorithm.optimism=0.4219
  RCOG, 50 blocks: algorithm=rcog problem.blocks=50 algorithm.step=0.0461 algorithm.optimism=0.3065
  RCOG, 100 blocks: algorithm=rcog problem.blocks=100 algorithm.step=0.026 algorithm.optimism=0.3846
plots:
  - {x: passes}
tol: 1e-12
quick:
  seeds: 2
  panels:
    p = 200: problem.dimension=200
