# Primal-dual paper, Figure 1: flows and prices on the 15-bus feeder after 2,000 iterations
overrides: problem=grid algorithm=ppdlmp stop.tol=0 stop.max_iterations=2000
curves:
  PPDLMP, σ = 1/3: algorithm.dual_step=0.3333
pictures: [feeder.png]
plots:
  - {y: residual, x: iterations, label: KKT residual}
quick:
  overrides: stop.max_iterations=200
