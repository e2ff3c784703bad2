"""Counts that no scene could give: hot and dead pixels, cosmic rays, and faulty lines.

A few of them would pass for the noise of all, and have the whole picture smoothed. The light that
makes a true count reaches others too: its neighbours under a blur, and the next angles in a scan.

A hot pixel or cosmic ray outshines its neighbours far more than a point source would. In a sinogram
the neighbours are the angles one and three steps away, and a hot column within three bins of the
axis stays, since a point source there looks the same. Single pixels, and the means of whole lines,
are also faulty if they lie far outside the range of their neighbours and of the noise. If many
lines stand out, they are a pattern of the scene, and stay.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Matrix, Vector

SHARPER = 3.0  # times a point source; the margin is for noise, and for a blur that was overrated
USUAL_COUNTS = 7.0  # medians of those that are not zero; less may be a few photons in the dark
FAINT = 0.01  # of the function's peak; below it, a measured one is rough with noise
DEVIATIONS = 7.0  # of the noise, by which a defect stands out from all its neighbours
LEAST_JUMP = 0.1  # of their level, and of the mean; a smaller one does little harm
MOST_JUMPS = 0.05  # of the pixels or lines; more of them are detail that is sharper than the blur
EDGE = 0.6  # of its peak; a function with such a step, as a streak has, makes jumps of its own
LEAST_LINE = 12  # pixels
FEW_LINES = 4  # may be faulty, however small the picture is
DEAD = 0.1  # of the neighbours' level
REACH = 3  # neighbours on each side


class Around(NamedTuple):
    """The counts around each one. A true count exceeds their range by at most `leeway` ranges."""

    least: Matrix
    most: Matrix
    leeway: float

    @classmethod
    def along(cls, counts: Matrix, axis: int, leeway: float) -> "Around":
        """NaN unless there is a count on either side."""
        before, after = _shifted(counts, axis, 1), _shifted(counts, axis, -1)
        least, most = np.minimum(before, after), np.maximum(before, after)
        known = ~np.isnan(least)
        for by in (*range(-REACH, -1), *range(2, REACH + 1)):
            other = _shifted(counts, axis, by)
            np.fmin(least, other, out=least, where=known)
            np.fmax(most, other, out=most, where=known)
        return cls(least, most, leeway)

    def jumps(self, counts: Matrix, gain: float) -> Any:
        """1 where a count is far above them, -1 where it is far below, and else 0."""
        nearest = np.clip(counts, self.least, self.most)
        # Even a blur that was overrated leaves some light in a dip.
        leeway = np.where(counts < DEAD * nearest, self.leeway / SHARPER, self.leeway)
        slight = LEAST_JUMP * np.maximum(nearest, np.nan_to_num(counts).mean())
        allowed = np.maximum(leeway * (self.most - self.least + 2 * gain), slight)
        is_sure = 2 * np.abs(np.sqrt(counts) - np.sqrt(nearest)) > DEVIATIONS * math.sqrt(gain)
        jumps = counts - nearest
        return np.where(is_sure & (np.abs(jumps) > allowed), np.sign(jumps), 0)


def in_picture(counts: Matrix, psf: Matrix) -> Any:
    """A mask. No pixel can outshine its neighbours by more than an entry of `psf` does."""
    faulty, jumps = np.zeros((2, *counts.shape), bool)
    core = psf > FAINT * psf.max()
    for axis in range(psf.ndim):
        near, far = (np.min(_beside(psf, axis, 0.0, by)[core] / psf[core]) for by in (1, 2))
        if not near:
            continue
        faulty |= _outshines(counts, _beside(counts, axis, np.nan), near)
        # A cluster of hot pixels ends in a step. A star that is narrower than `psf` does not.
        darker = np.minimum(_shifted(counts, axis, 1), _shifted(counts, axis, -1))
        is_step = _outshines(counts, darker, near / SHARPER)
        faulty |= is_step & _outshines(counts, _beside(counts, axis, np.nan, 2), far)
        leeway, gain = SHARPER / near - 1, _gain(counts, axis)
        faulty |= _lines(counts, axis, leeway, gain) != 0
        if np.abs(np.diff(psf, 1, axis, 0, 0)).max() < EDGE * psf.max():
            jumps |= Around.along(counts, axis, leeway).jumps(counts, gain) != 0
    return faulty | (jumps & _are_few(jumps & ~faulty))


def in_sinogram(counts: Matrix, degrees: Vector, center: float) -> Any:
    """A mask. From one angle to the next, light moves by the radius times the angle at most."""
    order, bins = np.argsort(degrees), counts.shape[1]
    counts, degrees, gain = counts[order], degrees[order], _gain(counts, 1)
    faulty, radius = np.zeros(counts.shape, bool), max(center, bins - 1 - center)
    for apart in 1, REACH:  # the second finds a bin that is hot for several angles
        windows, reach = _other_angles(counts, degrees, radius, apart)
        beside = np.fmin(*(window.mean(axis=2) for window in windows))
        faulty |= _outshines(counts, beside, 2 / (2 * reach + 1))
    if np.ptp(degrees) >= 90:  # so that only a source near the axis stays in its bin
        counts = np.where(faulty, np.nan, counts)
        columns = _lines(counts, 1, SHARPER - 1, gain)
        faulty |= (columns < 0) | ((columns > 0) & (np.abs(np.arange(bins) - center) > REACH))
        faulty |= _lines(counts, 0, SHARPER - 1, gain) != 0
    counts = np.where(faulty, np.nan, counts)
    windows, reach = _other_angles(counts, degrees, radius, 1)
    along = Around.along(counts, 1, reach + 1)
    least = np.fmin(along.least, np.fmin(*(window.min(axis=2) for window in windows)))
    most = np.maximum(along.most, np.fmin(*(window.max(axis=2) for window in windows)))
    jumps = Around(least, most, along.leeway).jumps(counts, gain) != 0
    return (faulty | (jumps & _are_few(jumps)))[np.argsort(order)]


def _other_angles(
    counts: Matrix, degrees: Vector, radius: float, apart: int
) -> tuple[list[Matrix], int]:
    """The bins that each count's light may reach, so many angles before and after, and how far.

    They are NaN across a gap between the angles that is wider than the usual one.
    """
    usual = 1.01 * apart * float(np.median(np.diff(degrees))) if len(degrees) > 2 else 0.0
    reach, windows = 1 + math.ceil(min(math.radians(usual), 2.0) * radius), []
    for by in apart, -apart:
        is_near = np.abs(degrees - _shifted(degrees, 0, by)) <= usual
        other = np.where(is_near[:, None], _shifted(counts, 0, by), np.nan)
        padded = np.pad(other, ((0, 0), (reach, reach)), "edge")
        windows.append(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 1, axis=1))
    return windows, reach


def _outshines(counts: Matrix, beside: Matrix, bluntness: float) -> Any:
    """Of a true count, those `beside` it get at least the share `bluntness`."""
    usual = np.median(lit) if (lit := counts[counts > 0]).size else 0.0
    return bluntness * (counts - USUAL_COUNTS * usual) > SHARPER * (beside + usual)


def _lines(counts: Matrix, axis: int, leeway: float, gain: float) -> Any:
    """The jumps of whole lines or planes across an axis. A run of dark ones counts as one."""
    lines = np.moveaxis(counts, axis, 0).reshape(counts.shape[axis], -1)
    known = np.count_nonzero(~np.isnan(lines), axis=1)
    means = np.nansum(lines, axis=1) / np.where(known >= LEAST_LINE, known, np.nan)
    firsts = np.append(True, (means[1:] != 0) | (means[:-1] != 0))
    jumps = Around.along(means[firsts], 0, leeway).jumps(means[firsts], gain / lines.shape[1])
    is_pattern = np.count_nonzero(jumps) > max(MOST_JUMPS * len(lines), FEW_LINES)
    jumps = jumps[np.cumsum(firsts) - 1] * (not is_pattern)
    # One bright spot makes no faulty line.
    agreeing = np.sum(jumps[:, None] * (lines - _beside(lines, 0, np.nan)) > 0, axis=1)
    jumps *= (means == 0) | (agreeing > 0.7 * known)
    return np.expand_dims(jumps, [other for other in range(counts.ndim) if other != axis])


def _gain(counts: Matrix, axis: int) -> float:
    """The variance of a count over its mean, by the median of the squared second differences."""
    beside = _beside(counts, axis, np.nan)
    used = (beside > 0) & ~np.isnan(counts)
    ratios = (counts - beside)[used] ** 2 / beside[used]
    if not ratios.size:
        return math.inf
    # Among many zeros the median says little, and the least count is one photon.
    photon = counts[counts > 0].min() if np.mean(counts == 0) > 0.1 else 0.0
    return max(float(np.median(ratios)) / (1.5 * 0.455), float(photon))


def _are_few(jumps: Any) -> bool:
    return bool(jumps.mean() <= MOST_JUMPS)


def _beside(values: Matrix, axis: int, outside: float, by: int = 1) -> Any:
    """The mean of the two neighbours along an axis."""
    return (_shifted(values, axis, by, outside) + _shifted(values, axis, -by, outside)) / 2


def _shifted(values: Matrix, axis: int, by: int, outside: float = np.nan) -> Any:
    moved = np.roll(values, by, axis)
    np.moveaxis(moved, axis, 0)[slice(by) if by > 0 else slice(by, None)] = outside
    return moved
