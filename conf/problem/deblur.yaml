# Restore a blurred image with Poisson noise
_target_: rayrbc.problems.deblur
image: ???
psf: 1.5  # a Gaussian's standard deviation in pixels, or a file
background: 0.0
l1: 0.0
l2: null  # light, to suit the image's brightness
size: null  # resample the central square to this many pixels a side
photons: null  # take the image as sharp, scale it to this peak, and simulate the counts
blocks: null  # one pixel each
seed: 0
