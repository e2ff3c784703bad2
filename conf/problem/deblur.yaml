# Restore a blurred image or stack with Poisson noise
_target_: rayrbc.problems.deblur
image: ???
psf: 1.5  # a Gaussian's standard deviation in pixels, one for each axis, or a file
background: 0.0  # a number or a file
mask: null  # a file that is not zero in the pixels to leave out
color: false  # restore each channel, rather than the luminance
axes: null  # such as TYX or ZCYX, where the file does not name them
tv: null  # chosen from the data, unless l1 or l2 is named
guide: null  # chosen together with tv
l1: null
l2: null
size: null  # resample the central square to this many pixels a side
photons: null  # take the image as sharp, scale it to this peak, and simulate the counts
blocks: null  # one pixel each; or a single one for FFTs
seed: 0
header: null  # true or false, for a table whose first row could be either
