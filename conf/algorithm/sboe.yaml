# Stochastic block operator extrapolation, for monotone operators
_target_: rayrbc.methods.SBOE
step: null
adaptive: true
anderson: true
extrapolation: null
