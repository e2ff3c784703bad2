# The keys and defaults with which each option was first released, by which sweeps are known.
# Add an option once it is released, and change none.
problem:
  affine: {matrix: '???', offset: '???', blocks: null, symmetrise: null}
  constrained: {matrix: '???', rhs: '???', cost: 0.0, curvature: 0.0, lower: null, upper: null,
    blocks: null}
  deblur: {image: '???', psf: 1.5, background: 0.0, l1: 0.0, l2: null, size: null, photons: null,
    blocks: null, seed: 0}
  federated_least_squares: {data: '???', clients: null, partition: even, concentration: 0.1,
    l1: 0.0, l2: 0.0, intercept: false, normalize: false, target: null, test: null, seed: 0}
  federated_logistic: {data: '???', clients: null, partition: even, concentration: 0.1,
    l1: 0.0, l2: 0.0, intercept: false, normalize: false, target: null, test: null, seed: 0}
  federated_minimax: {dimension: 100, clients: 10, heterogeneity: 1.0, simplices: false,
    seed: 0}
  grid: {case: dlmp15, noise: 0.0, seed: 0, blocks: null}
  lasso: {data: '???', l1: null, l2: 0.0, intercept: false, normalize: false, target: null,
    blocks: null}
  logistic: {data: '???', l1: null, l2: 0.0, intercept: false, normalize: false, target: null,
    blocks: null}
  minimax: {dimension: 1000, blocks: null, simplices: false, floor: 0.0, samples: null,
    splitting: null, seed: 0}
  matrix_game: {payoff: '???', blocks: null}
  nmf: {matrix: null, rank: 5, seed: 0}
  poisson: {matrix: null, counts: null, direction: forward, background: 0.0, l1: 0.0, l2: 0.0,
    blocks: null, size: null, seed: 0}
  poisson_regression: {data: '???', l1: null, l2: 0.0, intercept: false, normalize: false,
    target: null, drop: null, test: null, blocks: null, weights: null, penalty_weights: null,
    positive: false, groups: null}
  program: {file: '???', relax: false, blocks: null}
  robust_logistic: {data: '???', target: null, versions: 10, noise: 0.5, l1: 0.0005, blocks: 5,
    seed: 0}
  tomography: {size: 128, angles: 180, photons: 1000000.0, background: 0.0, l1: 0.0, l2: null,
    blocks: null, seed: 0}
algorithm:
  abpg: {constants: local, exponent: 2.0, first_weight: null, restart: true}
  acfeddr: {schedule: null, resolvent_step: null, relaxation: null, damping: 50.0, restart: true}
  anderson: {}
  arbc: {step: null, adaptive: true, anderson: true, damping: 10.0, restart: null}
  arbcd: {constants: local, exponent: 2.0, first_weight: null, restart: true}
  arcog: {step: null, adaptive: true, anderson: true, damping: 10.0, restart: null}
  bpg: {constants: local, extrapolate: null, newton: null, working_set: null}
  fedavg: {step: null, local_steps: 5}
  fedog: {forward_step: null, step: null, optimism: null}
  halpern: {step: null, adaptive: true, anderson: true, restart: null}
  krylov: {}
  og: {step: null, adaptive: true, anderson: true, optimism: null}
  pdhg: {}
  ppdlmp: {dual_step: null}
  primal_dual: {dual_step: null, scale: true, restart: true, metric: scalar}
  primal_dual_accelerated: {dual_step: null, scale: true, restart: true}
  rbcd: {constants: local, extrapolate: null, newton: null, working_set: null}
  rcfa: {step: null, adaptive: true, anderson: true}
  rcog: {step: null, adaptive: true, anderson: true, optimism: null}
  sboe: {step: null, adaptive: true, anderson: true, extrapolation: null}
sampling:
  full: {}
  importance: {weights: null}
  independent: {probability: 0.25}
  nice: {size: null}
  sets: {sets: '???', probabilities: null}
  shuffle: {}
  uniform: {}
stop: {tol: null, max_passes: null, max_iterations: null, max_seconds: null}
engine: {workers: null, address: null, mode: sync, device: cpu, gpus_per_worker: 1.0,
  staleness: null, balance: true, restarts: 3, wait_seconds: 20.0, name: auto}
seed: 0
record_every: null
