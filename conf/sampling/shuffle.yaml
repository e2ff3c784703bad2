# Each pass updates every block once, in a new random order
_target_: rayrbc.samplings.Shuffle
