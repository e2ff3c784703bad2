# Fixed-point iteration with Anderson extrapolation
_target_: rayrbc.methods.Anderson
