# A generated quadratic game, free or on simplices
_target_: rayrbc.problems.minimax
dimension: 1000
blocks: null  # a number, or a list of sizes
simplices: false
floor: 0.0  # below 0, a sample of the game is not convex-concave
samples: null  # averaged; by default 5 times the dimension, or 1 on simplices
splitting: null
seed: 0
