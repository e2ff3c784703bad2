# Optimal power flow on a radial feeder, with prices
_target_: rayrbc.problems.grid
case: dlmp15  # or a MATPOWER file (.m or .mat), or a YAML case
noise: 0.0  # MW, on each balance equation
seed: 0
blocks: null  # the operator and the aggregators
