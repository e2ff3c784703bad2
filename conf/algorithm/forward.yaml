# Forward steps on all rows, with Anderson's extrapolation; for co-coercive operators on many cores
_target_: rayrbc.methods.Forward
step: null  # giving one fixes it
adaptive: true  # false: the co-coercivity as a fixed step
anderson: true  # extrapolate from the last reviews
