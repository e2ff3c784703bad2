# Every key of the rayrbc command, with its default. docs/configuration.md explains them.
defaults:
  - _self_
  - problem: null
  - algorithm: null # the problem's own choice
  - sampling: null # the algorithm's own choice
  - engine: auto

seed: 0
output: null # a new folder under outputs/
resume: null
start: null # a run's folder, or a file with x
metrics: null # your function from the solution's arrays to numbers, such as mine.errors
record_every: null
modules: [] # folders with your own Python modules, beside the current one

stop:
  tol: null # the problem's own: mostly 1e-8
  max_passes: null # with no budget at all, the problem's own: mostly 10,000
  max_iterations: null
  max_seconds: null

engine:
  workers: null
  threads: null # each worker's share of the usable cores
  address: null
  mode: null # sync, unless several cores call for another and no sampling is named
  device: cpu
  gpus_per_worker: 1.0
  staleness: null
  balance: true
  restarts: 3
  wait_seconds: 20.0
  latency: 50.0e-6 # under engine=simulated: seconds, one way
  bandwidth: 3.125e+9 # likewise: bytes a second for each worker, which is 25 Gbit/s
  delays: null # likewise: each worker's seconds for an update, in place of measured ones

checkpoint:
  every_seconds: 60.0

tracking:
  enabled: true
  uri: null # MLFLOW_TRACKING_URI, else mlflow.db in the current folder
  experiment: null # the preset's name, else that of MLflow's variables, else rayrbc

sweep:
  parallel: null # a run for each CPU of the cluster, also as it grows
