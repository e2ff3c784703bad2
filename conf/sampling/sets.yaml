# One of your own sampling.sets of blocks a round
_target_: rayrbc.samplings.Sets
sets: ??? # such as [[0, 1], [1, 2]]
probabilities: null # equal ones
