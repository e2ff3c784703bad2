# Each block joins a round with a given probability
_target_: rayrbc.samplings.Independent
probability: 0.25
