# Forward steps on all rows at once, for co-coercive operators
_target_: rayrbc.methods.Forward
step: null
adaptive: true
anderson: true
