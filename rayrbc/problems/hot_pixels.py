"""Counts that no scene could give through a blur: hot pixels and cosmic rays."""

from typing import Any

import numpy as np
import scipy.ndimage

from rayrbc.core.arrays import Matrix

SHARPER = 3.0  # times a point source; the margin is for noise, and for a blur that was overrated
USUAL_COUNTS = 7.0  # medians of those that are not zero; less may be a few photons in the dark
FAINT = 0.01  # of the function's peak; below it, a measured one is rough with noise


def hot_pixels(counts: Matrix, psf: Matrix) -> Any:
    """A mask. No pixel can outshine its neighbours by more than an entry of `psf` does."""
    hot = np.zeros(counts.shape, bool)
    if not (lit := counts[counts > 0]).size:
        return hot
    usual, core = np.median(lit), psf > FAINT * psf.max()
    excess = counts - USUAL_COUNTS * usual
    for axis in range(psf.ndim):
        if bluntness := np.min(_beside(psf, axis, 0.0)[core] / psf[core]):
            hot |= bluntness * excess > SHARPER * (_beside(counts, axis, np.nan) + usual)
    return hot


def _beside(values: Matrix, axis: int, outside: float) -> Any:
    """The mean of the two neighbours along an axis."""
    return scipy.ndimage.correlate1d(values, [0.5, 0, 0.5], axis, mode="constant", cval=outside)
