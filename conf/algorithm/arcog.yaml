# Accelerated rcog with restarts, for co-coercive operators
_target_: rayrbc.methods.ARCOG
step: null
adaptive: true
anderson: true
damping: 10.0
restart: null
