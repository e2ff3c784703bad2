# Halpern's iteration, all blocks at once; for co-coercive operators
_target_: rayrbc.methods.Halpern
step: null  # giving one fixes it
adaptive: true  # false: the paper's fixed parameters
anderson: true  # extrapolate from the last reviews
restart: null
