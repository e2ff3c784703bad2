# Emission tomography, from a sinogram or of a generated phantom
_target_: rayrbc.problems.tomography
sinogram: null
size: null
angles: null
center: null
photons: 1.0e+6
background: 0.0
mask: null
tv: null
guide: null
l1: null
l2: null
blocks: null
seed: 0
header: null
