# Each round updates every block
_target_: rayrbc.samplings.Full
