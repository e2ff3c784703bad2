# Emission tomography, from a sinogram or of a generated phantom
_target_: rayrbc.problems.tomography
sinogram: null  # a file with a row for each angle
size: null  # the sinogram's bins; 128 for the phantom
angles: null  # their number over half a turn, or degrees; 180 for the phantom
center: null  # the bin of the axis of rotation
photons: 1.0e+6  # of the phantom
background: 0.0  # a number or a file
mask: null  # a file that is not zero in the bins to leave out
tv: null  # chosen from the data, unless l1 or l2 is named
guide: null  # chosen together with tv
l1: null
l2: null
blocks: null  # one pixel each
seed: 0
header: null  # true or false, for a table whose first row could be either
