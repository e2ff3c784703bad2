# Accelerated RCOG, with restarts; for co-coercive operators
_target_: rayrbc.methods.ARCOG
step: null  # giving one fixes it
adaptive: true  # false: the paper's fixed parameters
anderson: true  # extrapolate from the last reviews
damping: 10.0
restart: null
