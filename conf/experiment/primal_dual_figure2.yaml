# Primal-dual paper, Figure 2: convergence of the last iterate and of the prices
overrides: problem=grid algorithm=ppdlmp stop.tol=0 stop.max_iterations=2000
seeds: 3
curves:
  fixed step, σ = 1/3: algorithm.dual_step=0.3333
  automatic steps: algorithm.dual_step=null
plots:
  # The reference is the optimum of a central solve.
  - {y: objective, x: iterations, reference: 4.4513541, label: distance from the optimal cost}
  - {y: imbalance, x: iterations, label: ‖Ax - b‖ in MW}
  - {y: dual_residual, x: iterations, label: disagreement on prices}
  - {y: residual, x: iterations, label: KKT residual}
tol: 1e-5
quick:
  seeds: 1
  overrides: stop.max_iterations=150
