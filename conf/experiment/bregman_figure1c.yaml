# Bregman paper, Figure 1(c): RBCD, ARBCD, BPG and ABPG on KL(Ax, b)
overrides: problem=poisson problem.size=500 problem.direction=reverse problem.seed=${seed} stop.max_passes=300
panels:
  the paper's constants:
    curves:
      BPG: algorithm=bpg algorithm.constants=paper
      RBCD: algorithm=rbcd algorithm.constants=paper sampling=uniform
      ABPG: algorithm=abpg algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1
      ARBCD: algorithm=arbcd algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 sampling=uniform
  local constants:
    curves:
      BPG: algorithm=bpg algorithm.extrapolate=false algorithm.newton=false
      RBCD: algorithm=rbcd algorithm.extrapolate=false algorithm.newton=false algorithm.working_set=false
      ABPG: algorithm=abpg
      ARBCD: algorithm=arbcd
      RBCD, defaults: algorithm=rbcd
plots:
  - {y: objective, x: passes}
  - {y: objective, reference: best, label: objective above the optimum}
quick:
  overrides: problem.size=60 stop.max_passes=40
