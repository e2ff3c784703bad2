"""Deblurring pictures and stacks with Poisson noise."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from rayrbc.core.arrays import Matrix, unmasked
from rayrbc.core.errors import InputError, check_flags, check_limit, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.choice import smoothed
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.forms.restoration.scene import Scene
from rayrbc.linalg.convolution import WIDE, Convolution
from rayrbc.linalg.implicit import Blur
from rayrbc.pieces.counts import WeightedPoisson
from rayrbc.problems.hot_pixels import hot_pixels
from rayrbc.problems.imaging import (
    DEFAULT_L2,
    FIRST_DEFAULT,
    LEAST_COUNT,
    Penalty,
    Restoration,
    levels,
    number_or_map,
    with_gaps,
)
from rayrbc.problems.pictures import (
    bell,
    drawn,
    gaussian,
    non_negative,
    pixels_of,
    place,
    resized,
)
from rayrbc.problems.sizes import MOST_DEVIATION, MOST_PHOTONS
from rayrbc.readers.files import PathLike
from rayrbc.readers.images import is_colour, read_pixels
from rayrbc.readers.inputs import is_path

SAMPLE = 2**18  # pixels, on which the penalty of a larger picture is chosen
DEEP = 0.05  # a missing pixel with a smaller share of neighbours lies deep in a gap
FILLING = 0.01  # the weight of the count that it borrows from the nearest of them


def deblur(
    image: Matrix | PathLike,
    *,
    psf: float | Sequence[float] | Matrix | PathLike = 1.5,
    background: float | Matrix | PathLike = 0.0,
    mask: Matrix | PathLike | None = None,
    color: bool = False,
    tv: float | None = None,
    guide: float | None = None,
    l1: float | None = None,
    l2: float | None = None,
    size: int | None = None,
    photons: float | None = None,
    blocks: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Composite:
    """`poisson` for an image and its point-spread function. The solution `x` is an image too.

    Near the border, the part of the function that falls inside the image is scaled to sum to 1.

    Args:
        image: The observed counts: a picture, or a stack of planes. NaN marks a missing pixel.
        psf: The point-spread function, centred on the entry `shape // 2`, or the standard
            deviation in pixels of a Gaussian one: for all axes, or for each.
        background: A known mean count, for all pixels or as a map.
        mask: Not zero in the pixels to leave out.
        color: Restore red, green and blue, each by itself, rather than the luminance.
        tv: The weight of total variation. With no penalty named, it is chosen from the data.
        guide: The variation is that of `x` less this share of a Richardson-Lucy estimate.
            It is chosen together with `tv`, and is 0 beside a named one.
        l1: If it is named alone, a light `l2` comes with it.
        size: Resample the central square of the image to this many pixels a side.
        photons: Take the image as the sharp truth, scaled to this peak, and simulate the counts
            from `seed`.
    """
    check_flags(color=color)
    penalty, given = Penalty(l1, l2, tv, guide), pixels_of("image", image, color)
    _check_layout(given.shape, color)
    sharp = given if size is None else resized(non_negative("image", given), size)
    psf, background = _widths_or_image(psf), number_or_map("background", background, color)
    spread, level = _point_spread(psf, sharp.shape), levels(background, sharp.shape)
    observed, pictures = sharp, {}
    if photons is not None:
        check_positive("photons", photons)
        check_limit("photons", photons, MOST_PHOTONS)
        truth = non_negative("image", sharp) * (photons / (sharp.max() or 1.0))
        means = np.maximum(_blurred(truth, spread), 0) / _coverage(spread, truth.shape) + level
        observed, pictures = drawn(means, seed), {"truth": truth}
    observed = with_gaps("image", observed, mask)
    gaps = (np.isnan(observed),) if mask is not None else ()
    sources = {"matrix": psf, "loss": (given, size, background, photons, seed if photons else None)}

    def restoration(penalty: Penalty) -> Restoration:
        counts, notes = _cleaned(observed, spread) if penalty.has_variation else (observed, [])
        problem = _restoration(Frame.of(counts, level, spread), penalty, blocks)
        problem.notes = [*problem.notes, *notes]
        problem.shape, problem.pictures = observed.shape, pictures | {"observed": observed}
        problem.sources = sources | {"loss": (*sources["loss"], *gaps), "penalty": penalty.source}
        return problem

    problem = restoration(penalty)
    if penalty.is_open:
        problem.without_variation = partial(restoration, FIRST_DEFAULT)
    return problem


class Frame(NamedTuple):
    """What the camera saw. Each pixel has a weight in the likelihood, which `counts` include."""

    counts: Matrix
    weights: Matrix
    background: Matrix
    psf: Matrix

    @classmethod
    def of(cls, observed: Matrix, background: Matrix, psf: Matrix) -> "Frame":
        """Without counts deep in a gap, nothing would bound the duality gap there."""
        if not (missing := np.isnan(observed)).any():
            return cls(observed, np.ones(observed.shape), background, psf)
        seen = _blurred(1.0 - missing, psf) / _coverage(psf, observed.shape)
        weights = np.where(missing, FILLING * (seen < DEEP), 1.0)
        apart = [1, 1, 1e6] if is_colour(observed.shape) else None
        nearest = scipy.ndimage.distance_transform_edt(missing, apart, False, True)
        filled = scipy.ndimage.uniform_filter(observed[tuple(nearest)], psf.shape)
        counts = np.where(missing, weights * np.maximum(filled, 0), observed)
        return cls(counts, weights, background, psf)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which pixels are neighbours. Planes are, if the blur joins them."""
        if self.counts.ndim == 2 or is_colour(self.counts.shape):
            return 0, 1
        return (0, 1, 2) if len(self.psf) > 1 else (1, 2)

    @property
    def widths(self) -> tuple[float, ...]:
        """Along each axis, the deviation of a Gaussian with as high a peak."""
        profiles = (
            np.moveaxis(self.psf, at, 0).reshape(n, -1) for at, n in enumerate(self.psf.shape)
        )
        return tuple((len(one) > 1) * 0.4 / float(one.sum(axis=1).max()) for one in profiles)

    def loss(self, margins: Any = 0) -> WeightedPoisson:
        sensitivity = self.weights / _coverage(self.psf, self.counts.shape)
        parts = self.counts, self.weights * self.background, sensitivity
        return WeightedPoisson(*(np.pad(part, margins).ravel() for part in parts))

    def scene(self, l1: float, l2: float) -> Scene:
        shape = self.counts.shape
        return Scene(
            Exposure(Blur(self.psf, shape), self.loss(), l1, l2), shape, self.axes, self.widths
        )

    def stepwise(self, least_lines: int) -> tuple[Convolution, WeightedPoisson]:
        """The full convolution, in which all columns are alike."""
        psf = self.psf if len(self.psf) >= least_lines else np.pad(self.psf, ((1, 1), (0, 0)))
        margins = [(length // 2, (length - 1) // 2) for length in psf.shape]
        columns = Convolution(psf, self.counts.shape[1], slice(0, self.counts.size))
        return columns, self.loss(margins)

    def sample(self) -> "Frame":
        """Itself, or of a large one the window with the most contrast."""
        window, roots = [slice(0, side) for side in self.counts.shape], np.sqrt(self.counts)
        while roots[tuple(window)].size > SAMPLE:
            lengths = [part.stop - part.start for part in window]
            axis = int(np.argmax(np.divide(lengths, np.add(self.psf.shape, 8))))
            length = math.ceil(0.8 * lengths[axis])
            if lengths[axis] < max(3 * self.psf.shape[axis], 8):
                break
            start, stop = window[axis].start, window[axis].stop
            ends = slice(start, start + length), slice(stop - length, stop)
            options = ([*window[:axis], end, *window[axis + 1 :]] for end in ends)
            window = max(options, key=lambda one: roots[tuple(one)].var())
        counts, weights, background = (part[tuple(window)] for part in self[:3])
        return Frame(counts, weights, background, self.psf)


def _cleaned(observed: Matrix, psf: Matrix) -> tuple[Matrix, list[str]]:
    """A few hot pixels would pass for the noise of all, and have the whole picture smoothed."""
    if not (hot := hot_pixels(observed, psf)).any():
        return observed, []
    first = place(np.unravel_index(hot.argmax(), hot.shape), hot.shape)
    return np.where(hot, np.nan, observed), [
        f"Hot pixels, far sharper than psf allows, are left out: {hot.sum()}, the first in "
        f"{first}. If they belong to the scene, psf is too wide."
    ]


def _restoration(frame: Frame, penalty: Penalty, blocks: Any) -> Restoration:
    counts, is_flat = frame.counts, frame.counts.ndim == 2
    is_wide = frame.psf.size > WIDE
    if penalty.has_variation or is_wide or not is_flat:
        frame = frame._replace(counts=np.where(counts < LEAST_COUNT * counts.max(), 0, counts))
    weights = penalty.elastic(DEFAULT_L2 * float(counts.sum() / (np.vdot(counts, counts) or 1.0)))
    scene = frame.scene(*weights)
    stepwise = frame.stepwise(3 if penalty.has_variation else 1) if is_flat else None
    if penalty.has_variation:
        found = smoothed(scene, frame.sample().scene(*weights), penalty.tv, penalty.guide)
        problem = Restoration(found.exposure, blocks, stepwise)
        problem.first_guess, problem.notes = found.pilot, found.notes
    else:
        problem = Restoration(scene.exposure, blocks, stepwise)
    problem.prefers_one_block = is_wide
    return problem


def _blurred(image: Matrix, psf: Matrix) -> Matrix:
    if image.ndim > 2:
        return Blur(psf, image.shape).apply(image).reshape(image.shape)
    blur = Convolution(psf, image.shape[1], slice(0, image.size))
    full = blur.apply(image.ravel()).reshape(-1, blur.stride)
    return full[psf.shape[0] // 2 :, psf.shape[1] // 2 :][: image.shape[0], : image.shape[1]]


def _coverage(psf: Matrix, shape: tuple[int, ...]) -> Matrix:
    """The part of the function that falls inside the image."""
    coverage = _blurred(np.ones(shape), psf)
    if coverage.min() <= 1e-12:
        first = np.unravel_index(np.argmax(coverage <= 1e-12), shape)
        raise InputError(f"No pixel reaches {place(first, shape)}: psf is off its centre.")
    return coverage


def _check_layout(shape: tuple[int, ...], color: bool) -> None:
    """Other channels than RGB would pass for a stack, and be blurred into each other."""
    if len(shape) == 3 and not is_colour(shape) and (color or shape[2] <= 4 < min(shape[:2]) / 2):
        raise InputError(
            f"image has shape {shape}. Colour needs a last axis of 3, without transparency; a "
            "stack needs its planes along the first axis, and color=false."
        )


def _widths_or_image(psf: Any) -> Any:
    if is_path(psf) or np.ndim(psf) > 1:
        # A stack that is three pixels wide is no picture in colour.
        given = read_pixels(psf, as_stack=True) if is_path(psf) else unmasked("psf", psf)
        return non_negative("psf", pixels_of("psf", given, color=True))
    for width in psf if np.ndim(psf) else [psf]:
        check_positive("psf", width)
        check_limit("psf", width, MOST_DEVIATION, "It is a standard deviation, in pixels.")
    return psf


def _point_spread(psf: Any, shape: tuple[int, ...]) -> Matrix:
    """With an axis for each of the image's, and a sum of 1."""
    axes = 2 if is_colour(shape) else len(shape)

    def radius(width: float) -> int:
        return min(math.ceil(3 * width), max(shape))

    if np.ndim(psf) == 0 and axes == 2:
        spread = gaussian(psf, radius(psf))
    else:
        if np.ndim(psf) < 2:
            widths = psf if np.ndim(psf) else [psf] * axes
            psf = reduce(np.multiply.outer, [bell(one, radius(one)) for one in widths], 1.0)
        if not 2 <= np.ndim(psf) <= axes:
            raise InputError(f"psf has {np.ndim(psf)} axes, but the image has {axes}.")
        if not psf.any():
            raise InputError("psf is zero everywhere.")
        spread = psf / psf.sum()
    return spread[..., None] if is_colour(shape) else spread[(None,) * (axes - spread.ndim)]
