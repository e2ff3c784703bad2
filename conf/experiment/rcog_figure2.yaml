# RCOG Figure 2: RCFA, SBOE and ARCOG on an unconstrained monotone game
# Every curve has the best of 15 settings, tried on another instance with p = 1000.
# They cross the step with three weights of optimism or damping.
overrides: problem=minimax problem.seed=${seed} stop.tol=0 stop.max_passes=200
seeds: 10
panels:
  p = 1000: problem.dimension=1000
  p = 2000: problem.dimension=2000
curves:
  RCFA, 50 blocks: algorithm=rcfa problem.blocks=50 algorithm.step=0.0329
  RCFA, 100 blocks: algorithm=rcfa problem.blocks=100 algorithm.step=0.0153
  SBOE, 50 blocks: algorithm=sboe problem.blocks=50 algorithm.step=0.032 algorithm.extrapolation=0.442
  SBOE, 100 blocks: algorithm=sboe problem.blocks=100 algorithm.step=0.016 algorithm.extrapolation=0.625
  ARCOG, 50 blocks: algorithm=arcog problem.blocks=50 algorithm.step=0.032 algorithm.damping=30
  ARCOG, 100 blocks: algorithm=arcog problem.blocks=100 algorithm.step=0.016 algorithm.damping=30
plots:
  - {x: passes}
tol: 1e-12
quick:
  seeds: 2
  panels:
    p = 200: problem.dimension=200
