# A generated quadratic game, of which each client holds its own version
_target_: rayrbc.problems.federated_minimax
dimension: 100
clients: 10
heterogeneity: 1.0
simplices: false
seed: 0
