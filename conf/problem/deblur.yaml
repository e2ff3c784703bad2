# Restore a blurred image or stack with Poisson noise
_target_: rayrbc.problems.deblur
image: ???
psf: 1.5
background: 0.0
mask: null
color: false
axes: null
tv: null
guide: null
l1: null
l2: null
size: null
photons: null
blocks: null
seed: 0
header: null
