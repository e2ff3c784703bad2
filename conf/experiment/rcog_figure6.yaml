# RCOG Figure 6: FedOG, AcFedDR and FedAvg on logistic regression, for 50 rounds
# The tuned settings are each method's best of twelve, from `python -m benchmarks.federated_tuning`.
overrides: >-
  problem=federated_logistic problem.normalize=true problem.intercept=true
  engine=local stop.tol=0 stop.max_iterations=50 record_every=1
seeds: 3
panels:
  a9a, 20 clients:
    overrides: problem.data=${dataset:libsvm/a9a} problem.clients=20
    curves:
      FedDR with Anderson, the default: algorithm=feddr_anderson stop.max_iterations=44  # and 6 to set up and adapt
      AcFedDR as printed, tuned: >-
        algorithm=acfeddr algorithm.schedule=arcog algorithm.restart=false
        algorithm.resolvent_step=3000 algorithm.relaxation=1.9 algorithm.damping=30
      FedOG, tuned: >-
        algorithm=fedog algorithm.forward_step=6 algorithm.step=1.8 algorithm.optimism=0
        stop.max_iterations=49
      FedAvg, a fifth active, tuned: algorithm=fedavg algorithm.step=8
      FedAvg, all active, tuned: algorithm=fedavg algorithm.step=12 sampling=full
  w7a, 30 clients:
    overrides: problem.data=${dataset:libsvm/w7a} problem.clients=30
    curves:
      FedDR with Anderson, the default: algorithm=feddr_anderson stop.max_iterations=45  # and 5
      AcFedDR as printed, tuned: >-
        algorithm=acfeddr algorithm.schedule=arcog algorithm.restart=false
        algorithm.resolvent_step=5000 algorithm.relaxation=1.9 algorithm.damping=30
      FedOG, tuned: >-
        algorithm=fedog algorithm.forward_step=24 algorithm.step=1.8 algorithm.optimism=0
        stop.max_iterations=49
      FedAvg, a fifth active, tuned: algorithm=fedavg algorithm.step=64
      FedAvg, all active, tuned: algorithm=fedavg algorithm.step=96 sampling=full
datasets:
  libsvm/a9a: a9a in the LIBSVM collection, https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/
  libsvm/w7a: w7a in the LIBSVM collection, https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/
plots:
  - {y: gradient_norm, x: rounds, label: relative gradient norm}
  - {y: gradient_norm, x: bytes_sent, label: relative gradient norm}
tol: 1e-3
quick:
  seeds: 1
  overrides: stop.max_iterations=5
