# Accelerated block-coordinate method, for co-coercive operators
_target_: rayrbc.methods.ARBC
step: null
adaptive: true
anderson: true
damping: 10.0
restart: null
