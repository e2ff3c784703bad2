# One block a round, in proportion to its constant or to sampling.weights
_target_: rayrbc.samplings.Importance
weights: null
