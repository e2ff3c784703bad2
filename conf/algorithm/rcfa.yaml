# Randomized forward steps (ARock when asynchronous); for co-coercive operators
_target_: rayrbc.methods.RCFA
step: null  # giving one fixes it
adaptive: true  # false: the paper's fixed parameters
anderson: true  # extrapolate from the last reviews
