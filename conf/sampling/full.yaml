# Every block in every round
_target_: rayrbc.samplings.Full
