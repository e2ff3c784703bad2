"""Point-spread functions as people have them: by their widths, measured, or laid out for FFTs."""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy.ndimage

from rayrbc.core.arrays import Matrix, unmasked
from rayrbc.core.errors import InputError, check_limit, check_positive
from rayrbc.problems.pictures import bell, gaussian, non_negative, picture_of
from rayrbc.problems.sizes import MOST_DEVIATION
from rayrbc.readers.axes import SPACE
from rayrbc.readers.images import read_picture
from rayrbc.readers.inputs import is_path

NOISE = 0.1  # of the peak; a measured function may dip so far below zero
CORE = 0.1  # of the peak; the entries above it say where the function lies
MOST_SHIFT = 8  # pixels; a function that lies farther from its centre was cropped or padded so


def widths_or_image(psf: Any) -> Any:
    """Checked deviations, or an array whose entries are not far below zero."""
    if not (is_path(psf) or np.ndim(psf) > 1):
        for width in psf if np.ndim(psf) else [psf]:
            check_positive("psf", width)
            check_limit("psf", width, MOST_DEVIATION, "It is a standard deviation, in pixels.")
        return psf
    if is_path(psf):
        pixels, axes, *_ = read_picture(psf, as_stack=True)
        if pixels.ndim > 3:
            raise InputError(f"psf has the axes {axes}. Give one function for all channels.")
    else:
        pixels = picture_of("psf", unmasked("psf", psf), color=True).pixels
    non_negative("psf", np.where(pixels < -NOISE * pixels.max(), pixels, np.abs(pixels)))
    return pixels


def point_spread(psf: Any, shape: tuple[int, ...], axes: str) -> tuple[Matrix, list[str]]:
    """With an axis for each of the image's and a sum of 1, and notes on what was changed."""
    space = [axis for axis in axes if axis in SPACE]
    widths = np.size(psf) if np.ndim(psf) else len(space)  # one number serves all axes
    given = np.ndim(psf) if np.ndim(psf) > 1 else widths
    if not 2 <= given <= len(space):
        advice = f" Its axes are {axes}; if one is depth, call it Z in axes." * (len(axes) > 2)
        raise InputError(f"psf has {given} axes, but the image has {len(space)} in space.{advice}")
    blurred = [axis for axis in space if axis != "Z" or given == 3]
    if np.ndim(psf) < 2:
        spread, notes = _gaussian(psf, [shape[axes.index(axis)] for axis in blurred]), []
    elif not psf.any():
        raise InputError("psf is zero everywhere.")
    else:
        spread, clipping = _clipped(psf)
        spread, centring = _centred(spread)
        spread, notes = spread / spread.sum(), clipping + centring
    return spread[tuple(slice(None) if axis in blurred else None for axis in axes)], notes


def _gaussian(widths: Any, sides: list[int]) -> Matrix:
    """Cut off at three deviations, or where it would only reach beyond the image."""
    if len(sides) == 2:
        sides = [max(sides)] * 2
    each = list(zip(np.broadcast_to(widths, len(sides)).tolist(), sides, strict=True))
    radii = [(width, min(math.ceil(3 * width), side)) for width, side in each]
    if not np.ndim(widths) and len(sides) == 2:
        return gaussian(*radii[0])
    spread: Matrix = reduce(np.multiply.outer, [bell(*one) for one in radii])
    return spread / spread.sum()


def _clipped(psf: Matrix) -> tuple[Matrix, list[str]]:
    """Noise goes as far above zero as below, and in a large array could outweigh the function."""
    if (least := psf.min()) >= 0:
        return psf, []
    floor = -least if -psf[psf < 0].sum() > 0.01 * psf.sum() else 0.0
    return np.where(psf > floor, psf, 0.0), [
        f"psf has negative entries, down to {least:.2g}. They are taken for noise: all entries "
        f"below {floor:.2g} are clipped to zero."
    ]


def _centred(psf: Matrix) -> tuple[Matrix, list[str]]:
    """A function that lies beside its centre, such as a streak, stays where it is."""
    core, centre = np.where(psf >= CORE * psf.max(), psf, 0.0), np.array(psf.shape) // 2
    if wrapped := _wrapped_axes(core):
        for axis in wrapped:
            before = psf.shape[axis] - _seam(profile(psf, axis))
            psf = _around(np.roll(psf, before, axis), axis, before)
        return psf, ["psf has its centre in the corner, as for FFTs, and was recentred."]
    places, weights = np.argwhere(core), core[core > 0]
    mean = np.average(places, 0, weights)
    deviation = np.sqrt(np.average((places - mean) ** 2, 0, weights))
    offset = np.abs(mean - centre)
    said = f"The light of psf lies around its entry {mean.round().astype(int).tolist()}"
    is_misplaced = offset.max() > MOST_SHIFT or np.all(mean <= centre / 2)
    if is_misplaced and np.any(offset > 3 * deviation + 2):
        for axis, at in enumerate(mean):
            psf = _around(psf, axis, round(at))
        return psf, [f"{said}, far from the centre {centre.tolist()}, so psf was recentred."]
    note = f"{said}, beside the centre {centre.tolist()}. The restored picture undoes that shift."
    return psf, [note] * bool(offset.max() > 1)


def _wrapped_axes(core: Matrix) -> tuple[int, ...]:
    """Those along which the function lies around entry 0: all, or of a stack only the planes'."""
    every, sides = tuple(range(core.ndim)), np.array(core.shape)
    places, weights = np.argwhere(core), core[core > 0]
    from_centre = np.abs(places - sides // 2)
    wraps = (places.min(axis=0) == 0) & (places.max(axis=0) == sides - 1) & (sides > 1)
    if not wraps.any() and from_centre.max(axis=1).min() <= 1:
        return ()
    moments = weights @ from_centre**2, weights @ np.minimum(places, sides - places) ** 2

    def moment(axes: tuple[int, ...]) -> float:
        return float(sum(moments[axis in axes][axis] for axis in every))

    axes = min(every, every[-2:], key=moment)
    if wraps.any() and _is_cropped_tightly(core, axes):
        return ()
    at_origin = core[tuple(0 if axis in axes else sides[axis] // 2 for axis in every)]
    # A dark origin, as in a ring, needs a clearer case: a wide ring is near the corners too.
    share = 0.8 if at_origin >= core.max() / 2 else 0.1 * wraps.any()
    return axes if moment(axes) < share * moment(()) else ()


def _is_cropped_tightly(core: Matrix, axes: tuple[int, ...]) -> bool:
    """Whether light at opposite edges is a camera's path or a double image, and not one peak.

    Wrapped along `axes`, a peak lights all corners, falls into pieces, or is symmetric there.
    """
    ends = [[0, -1] if axis in axes else [side // 2] for axis, side in enumerate(core.shape)]
    if min(core.shape[axis] for axis in axes) > 2 and core[np.ix_(*ends)].all():
        return False
    pieces = scipy.ndimage.label(core, np.ones((3,) * core.ndim))[1]
    mirrored = np.flip(core)
    about_centre, about_corner = (
        np.abs(core - one).sum() for one in (mirrored, np.roll(mirrored, 1, axes))
    )
    return (pieces == 1 or np.count_nonzero(core) == 2) and bool(about_corner > about_centre / 4)


def profile(psf: Matrix, axis: int) -> Any:
    """The light in each line or plane across an axis."""
    return np.moveaxis(psf, axis, 0).reshape(psf.shape[axis], -1).sum(axis=1)


def _seam(sums: Any) -> int:
    """The first entry that lies before the origin: the middle one, unless the light goes on."""
    light = sums + np.roll(sums, -1)
    dark = 1 + np.flatnonzero(light <= 2 * light.min() + 1e-3 * light.max())
    return int(dark[np.abs(dark - (len(sums) + 1) // 2).argmin()])


def _around(psf: Matrix, axis: int, origin: int) -> Matrix:
    """With this entry in the middle of an axis, and no more zeros at its ends than that needs."""
    radius = int(np.abs(np.flatnonzero(profile(psf, axis)) - origin).max())
    padding = [(radius * (other == axis),) * 2 for other in range(psf.ndim)]
    return np.pad(psf, padding).take(range(origin, origin + 2 * radius + 1), axis)
