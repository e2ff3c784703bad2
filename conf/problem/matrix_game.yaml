# A zero-sum game, given by its matrix of payoffs
_target_: rayrbc.problems.matrix_game
payoff: ???
blocks: null
header: null
