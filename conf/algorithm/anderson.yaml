# A map's own iteration, with safeguarded Anderson extrapolation; for fixed points
_target_: rayrbc.methods.Anderson
