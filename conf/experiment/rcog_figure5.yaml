# RCOG Figure 5: OG, RCOG and ARCOG on logistic regression with ambiguous features
# Every curve has the best of 12 settings, tried on leukemia with 5 blocks.
# They cross the step with three weights of optimism or damping.
overrides: problem=robust_logistic stop.tol=0 stop.max_passes=200
seeds: 1
panels:
  w8a: problem.data=${dataset:libsvm/w8a}
  leukemia: problem.data=${dataset:libsvm/leu}
curves:
  OG: algorithm=og problem.blocks=1 algorithm.step=1.7 algorithm.optimism=0.05882
  RCOG, 5 blocks: algorithm=rcog problem.blocks=5 algorithm.step=0.365 algorithm.optimism=0.1226
  RCOG, 10 blocks: algorithm=rcog problem.blocks=10 algorithm.step=0.192 algorithm.optimism=0.165
  ARCOG, 5 blocks: algorithm=arcog problem.blocks=5 algorithm.step=0.32 algorithm.damping=30
  ARCOG, 10 blocks: algorithm=arcog problem.blocks=10 algorithm.step=0.16 algorithm.damping=30
datasets:
  libsvm/w8a: w8a in the LIBSVM collection, https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/
  libsvm/leu: leu in the LIBSVM collection, https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/
plots:
  - {x: passes}
tol: 2e-2
quick:
  overrides: stop.max_passes=20
  panels:
    leukemia: problem.data=${dataset:libsvm/leu}
