# Each round updates one block, chosen in proportion to its weight
_target_: rayrbc.samplings.Importance
weights: null
