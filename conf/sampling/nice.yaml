# Each round updates a fixed number of random blocks
_target_: rayrbc.samplings.Nice
size: null
