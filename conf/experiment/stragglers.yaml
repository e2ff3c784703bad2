# Synchronous and asynchronous RCFA on 16 simulated workers, as the stragglers get worse
# An update takes one second on average. Extrapolation is off, since reviews take no time here.
overrides: >-
  problem=minimax problem.dimension=320 problem.blocks=16 problem.seed=${seed}
  algorithm=rcfa algorithm.anderson=false sampling=full
  engine=simulated engine.workers=16 stop.tol=1e-6
seeds: 10
panels:
  equal times: engine.delays=1
  exponential times: engine.delays=exponential
  lognormal times, shape 1.25: engine.delays={law:lognormal,shape:1.25}
  Pareto times, shape 1.5: engine.delays={law:pareto,shape:1.5}
curves:
  sync: engine.mode=sync
  async, staleness at most 64: engine.mode=async engine.staleness=64
  async, no bound: engine.mode=async engine.staleness=1000000
plots:
  - {y: residual, x: passes}
quick:
  seeds: 2
  overrides: problem.dimension=32 stop.tol=1e-3
  panels:
    Pareto times, shape 1.5: engine.delays={law:pareto,shape:1.5}
