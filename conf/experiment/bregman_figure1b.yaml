# Bregman paper, Figure 1(b): the exponent γ on KL(b, Ax)
overrides: problem=poisson problem.size=500 problem.direction=forward problem.seed=${seed} stop.max_passes=1000
panels:
  ARBCD:
    curves:
      γ = 0.5: algorithm=arbcd algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=0.5 sampling=uniform
      γ = 1: algorithm=arbcd algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=1 sampling=uniform
      γ = 1.5: algorithm=arbcd algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=1.5 sampling=uniform
      γ = 2: algorithm=arbcd algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=2 sampling=uniform
      γ = 2.5: algorithm=arbcd algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=2.5 sampling=uniform
  ABPG:
    curves:
      γ = 0.5: algorithm=abpg algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=0.5
      γ = 1: algorithm=abpg algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=1
      γ = 1.5: algorithm=abpg algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=1.5
      γ = 2: algorithm=abpg algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=2
      γ = 2.5: algorithm=abpg algorithm.constants=paper algorithm.restart=false algorithm.first_weight=1 algorithm.exponent=2.5
plots:
  - {y: objective, x: passes}
quick:
  overrides: problem.size=60 stop.max_passes=40
