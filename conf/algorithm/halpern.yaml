# Halpern's iteration on all blocks at once, for co-coercive operators
_target_: rayrbc.methods.Halpern
step: null
adaptive: true
anderson: true
restart: null
