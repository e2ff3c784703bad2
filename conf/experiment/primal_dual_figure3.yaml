# Primal-dual paper, Figure 3: convergence of the averaged iterate
overrides: problem=grid algorithm=ppdlmp stop.tol=0 stop.max_iterations=2000
seeds: 3
curves:
  fixed step, σ = 1/3: algorithm.dual_step=0.3333
plots:
  - {y: average_imbalance, x: iterations, label: ‖Aw - b‖ in MW}
tol: 1e-3
quick:
  seeds: 1
  overrides: stop.max_iterations=150
