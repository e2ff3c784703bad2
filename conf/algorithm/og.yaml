# Optimistic gradient, for Lipschitz operators that are nearly monotone
_target_: rayrbc.methods.OG
step: null
adaptive: true
anderson: true
optimism: null
