# Each round updates one block, and all are equally likely
_target_: rayrbc.samplings.Uniform
