# Each round updates one of the sets of blocks that you list
_target_: rayrbc.samplings.Sets
sets: ???
probabilities: null
