# Optimistic gradient, all blocks at once; for Lipschitz operators, monotone or nearly so
_target_: rayrbc.methods.OG
step: null  # giving one fixes it
adaptive: true  # false: the paper's fixed parameters
anderson: true  # extrapolate from the last reviews
optimism: null
