# Optimal power flow on a radial feeder, with prices
_target_: rayrbc.problems.grid
case: dlmp15
noise: 0.0
seed: 0
blocks: null
