# One block a round, every block once a pass, in a new order each pass
_target_: rayrbc.samplings.Shuffle
