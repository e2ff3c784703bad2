problem:
  _target_: rayrbc.problems.minimax
  dimension: 24
  blocks: 6
  simplices: false
  floor: 0.0
  samples: null
  splitting: null
  seed: 0
  _name_: minimax
algorithm:
  _target_: rayrbc.methods.ARCOG
  step: null
  adaptive: true
  anderson: true
  damping: 10.0
  restart: null
  _name_: arcog
sampling:
  _target_: rayrbc.samplings.Uniform
  _name_: uniform
seed: 0
output: null
resume: null
record_every: null
modules: []
stop:
  tol: 1.0e-08
  max_passes: 5
  max_iterations: null
  max_seconds: null
engine:
  workers: null
  threads: null
  address: null
  mode: sync
  device: cpu
  gpus_per_worker: 1.0
  staleness: null
  balance: true
  restarts: 3
  wait_seconds: 20.0
  name: auto
checkpoint:
  every_seconds: 60.0
tracking:
  enabled: true
  uri: sqlite:////stored/mlflow.db
  experiment: rayrbc
sweep:
  parallel: null
