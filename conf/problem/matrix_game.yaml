# The zero-sum game min_x max_y xᵀAy over mixed strategies, from a file of payoffs
_target_: rayrbc.problems.matrix_game
payoff: ???
blocks: null  # a number, or a list of sizes
header: null  # true or false, for a table whose first row could be either
