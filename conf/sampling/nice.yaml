# sampling.size different blocks a round
_target_: rayrbc.samplings.Nice
size: null # a quarter of the blocks
