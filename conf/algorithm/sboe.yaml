# Stochastic block operator extrapolation; for monotone operators
_target_: rayrbc.methods.SBOE
step: null  # giving one fixes it
adaptive: true  # false: the paper's fixed parameters
anderson: true  # extrapolate from the last reviews
extrapolation: null
