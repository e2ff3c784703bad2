# Each block joins a round with sampling.probability
_target_: rayrbc.samplings.Independent
probability: 0.25 # or a list, with one for each block
