# Randomized block forward steps (ARock), for co-coercive operators
_target_: rayrbc.methods.RCFA
step: null
adaptive: true
anderson: true
