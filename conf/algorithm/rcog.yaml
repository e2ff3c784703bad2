# Randomized block-coordinate optimistic gradient; the same needs as og
_target_: rayrbc.methods.RCOG
step: null  # giving one fixes it
adaptive: true  # false: the paper's fixed parameters
anderson: true  # extrapolate from the last reviews
optimism: null
