# The keys of every run, with their defaults. `rayrbc --help` prints them too.
defaults:
  - _self_
  - problem: null
  - algorithm: null # the problem chooses
  - sampling: null # the algorithm chooses
  - engine: auto

seed: 0 # the seed of the sampling; problem.seed is the seed of generated data
output: null # the run's folder or URI; by default a new folder under outputs/
resume: null # the folder or URI of a run to continue
# A warm start: the folder or URI of an earlier run, or a file with x.
# An .npz or .mat file may hold more arrays, named as in solution.npz.
start: null
# More columns for the history: your function of the solution, such as mine.errors,
# or the word test, for a regression's scores on problem.test.
metrics: null
record_every: null # add a row to the history every so many rounds
modules: [] # further folders in which to look for your Python modules

stop:
  # The run has converged at this relative residual. With 0, only a budget ends it.
  # The default is 1e-8 for most problems. help(rayrbc.solve) lists the exceptions.
  tol: null
  max_passes: null # if you set no budget at all, most problems get 10,000 passes
  max_iterations: null # a budget of rounds
  max_seconds: null # a budget of seconds, not counting the set-up

engine: # `rayrbc engine=auto --help` explains these keys
  workers: null
  threads: null
  address: null
  mode: null
  device: cpu
  gpus_per_worker: 1.0
  staleness: null
  balance: true
  restarts: 3
  wait_seconds: 20.0
  latency: 50.0e-6
  bandwidth: 3.125e+9
  delays: null

checkpoint:
  # The time between checkpoints. It grows if saving would take over a tenth of the run's time.
  # With 0, the run saves as often as it can, whatever that costs.
  every_seconds: 60.0

tracking:
  enabled: true # false skips MLflow, which takes some seconds to load
  # The MLflow store: a URI, or the path of an SQLite file, but not a folder such as ./mlruns.
  # The default is MLFLOW_TRACKING_URI if that is set, and else mlflow.db in the current folder.
  uri: null
  # The MLflow experiment. The default is the NAME of experiment=NAME, else the one that
  # MLFLOW_EXPERIMENT_ID or MLFLOW_EXPERIMENT_NAME names, else rayrbc.
  # A deleted experiment is restored with its runs.
  experiment: null

sweep:
  # The number of runs at a time; with 1, Ray is not started. By default, runs fill the
  # cluster's CPUs, and an equal number wait in Ray's queue, so that an autoscaler adds nodes.
  parallel: null
