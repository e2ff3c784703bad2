# A generated quadratic min-max game, for comparing methods
_target_: rayrbc.problems.minimax
dimension: 1000
blocks: null
simplices: false
floor: 0.0
samples: null
splitting: null
seed: 0
