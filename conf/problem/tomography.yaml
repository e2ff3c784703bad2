# Emission tomography of a generated phantom
_target_: rayrbc.problems.tomography
size: 128
angles: 180
photons: 1.0e+6
background: 0.0
l1: 0.0
l2: null  # light, to suit the phantom's brightness
blocks: null  # one pixel each
seed: 0
