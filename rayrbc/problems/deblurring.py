"""Deblurring pictures and stacks with Poisson noise."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from rayrbc.core.arrays import Device, Matrix
from rayrbc.core.errors import InputError, check_flags, check_limit, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.choice import Choice, Smoothing, side_by_side, smoothed
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.forms.restoration.scene import Scene
from rayrbc.linalg.convolution import WIDE, Convolution
from rayrbc.linalg.implicit import Blur
from rayrbc.pieces.counts import WeightedPoisson
from rayrbc.problems import defects
from rayrbc.problems.imaging import (
    DEFAULT_L2,
    LEAST_COUNT,
    NamedPenalty,
    Restoration,
    defect_notes,
    levels,
    number_or_map,
    with_gaps,
)
from rayrbc.problems.pictures import drawn, non_negative, picture_of, resized
from rayrbc.problems.point_spread import point_spread, profile, widths_or_image
from rayrbc.problems.sizes import MOST_PHOTONS
from rayrbc.readers.axes import SPACE, Picture, is_colour, usual_axes
from rayrbc.readers.files import PathLike
from rayrbc.readers.limits import check_memory

SAMPLE = 2**18  # pixels, on which the penalty of a larger picture is chosen
DEEP = 0.05  # a missing pixel with a smaller share of neighbours lies deep in a gap
FILLING = 0.01  # the weight of the count that it borrows from the nearest of them
LOST_COUNT = 1e-15  # of the largest; the rounding of any sum would swamp the mean of a smaller one
BYTES_A_PIXEL = 100  # that any run holds, at least


def deblur(
    image: Matrix | PathLike,
    *,
    psf: float | Sequence[float] | Matrix | PathLike = 1.5,
    background: float | Matrix | PathLike = 0.0,
    mask: Matrix | PathLike | None = None,
    color: bool = False,
    axes: str | None = None,
    tv: float | None = None,
    guide: float | None = None,
    l1: float | None = None,
    l2: float | None = None,
    size: int | None = None,
    photons: float | None = None,
    blocks: int | Sequence[int] | None = None,
    seed: int = 0,
    header: bool | None = None,
) -> Composite:
    """Restore a blurred picture or stack from its photon counts.

    It minimises the Poisson negative log-likelihood plus a penalty, over `x ≥ 0`. If you name no
    penalty, it is total variation with a weight that is chosen from the data. With total variation,
    faulty pixels are left out and `tol` is 1e-3 by default. That penalty is
    `tv·gain·Σ(sqrt(|∇(x - guide·pilot)|²/noise² + 0.3²) - 0.3)`. Here `pilot` is a smoothed
    Richardson-Lucy restoration, `gain` is the counts' estimated variance over their mean, and
    `noise` is their local standard deviation. For a picture of over 512 × 512 pixels, `tv` and
    `guide` are chosen on the window of that size with the most contrast.

    Near the border, the part of the point-spread function that falls inside the image is scaled to
    sum to 1. A count that no pixel's light can reach is left out, and a pixel whose light reaches
    no count stays dark. A function that is given as an array is corrected in these ways, each with
    a note:

    - If its centre is in the corner, as for FFTs, it is recentred. A function that merely touches
      opposite edges, as the path of a shaken camera does, is used as it is.
    - If it lies far from the centre, as when it was padded on one side, it is recentred on its
      centre of mass. A small offset is kept, so the result undoes that shift.
    - Negative entries, down to a tenth of its peak, are taken for noise and clipped.

    Args:
        image: The counts, as an array or a file: a picture or a stack, with any channels and times.
            NaN or a masked entry marks a missing pixel, except in a text file. A file may have 179
            million pixels, and 100 bytes for each pixel must fit in memory.
        psf: The point-spread function. A number is the standard deviation of a Gaussian in pixels,
            at most 1,000, and a list gives one for each axis of space. An array or a file has the
            image's axes of space in their order, and its centre at the entry `shape // 2`. All
            channels share it. A two-dimensional one restores a stack plane by plane.
        background: A known mean count, such as the sky or a camera's offset: a number, an array or
            a file. Do not subtract it yourself, because negative counts are refused. A single plane
            or stack is repeated over the remaining axes.
        mask: An array or a file that is not zero in the pixels to leave out. It may be one plane or
            stack too. Deep inside a masked region, the nearest valid counts stand in, with a weight
            of 1%.
        color: Whether to restore red, green and blue separately, with the same `tv`. They come last
            in `x`. By default colour is converted to luminance.
        axes: A letter for each axis of the image, if its file has none or wrong ones: `Y` for
            rows, `X` for columns, `Z` for depth, `C` for channels, `T` for times and `S` for
            RGB. Three unnamed axes are `ZYX`, or `YXS` if the last has 3 entries. More axes, or
            a last axis of 2 or 4 entries, must be named. tifffile saves a stack of 3 or 4
            planes as if they were colours, and such a file counts as a stack unless `color` is
            true.
        tv: The weight of total variation, where larger is smoother. Any `l1` and `l2` are added
            to it. `tv=0` gives the maximum-likelihood estimate, which noise dominates.
        guide: From 0 to 1. This share of a smoothed Richardson-Lucy estimate is subtracted from
            `x` before its variation is measured. By default it is chosen together with `tv`,
            and is 0 if you name `tv`.
        l1: The weight of `‖x‖₁`. Naming `l1` or `l2` without `tv` switches total variation off. If
            `l1` is named alone, even as 0, a small `l2` is added, which dims a typical bright pixel
            by about 2%.
        l2: The weight of `‖x‖²/2`.
        size: Resample the central square of the image to this many pixels a side, at most
            4,096.
        photons: Simulate the counts: take the image as the sharp truth, scale it to this peak,
            blur it, and add Poisson noise. The peak is at most 1e15.
        blocks: The number of blocks, or a list of their sizes. By default each pixel of a grey
            picture is a block. `blocks=1` selects the method `projected_cg`, since on one block
            `rbcd` needs several times as many passes.
        seed: The seed of the simulated counts.
        header: Whether the first row of a text table holds names. By default this is detected.

    Returns:
        The problem. Its `x` has the shape of the image.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> sharp = np.kron(np.eye(2), np.ones((8, 8))) + 0.1
        >>> result = rayrbc.solve(rayrbc.problems.deblur(sharp, psf=1.0, photons=100, tv=0.2))
        >>> result.status, result.x.shape
        ('converged', (16, 16))
    """
    check_flags(color=color)
    penalty, given = (
        NamedPenalty(l1, l2, tv, guide),
        picture_of("image", image, color, axes, header),
    )
    _check_layout(given, color, is_named=axes is not None)
    sharp, letters, calibration, notes = given if size is None else resized(given, size)
    check_memory("image", "deblurring it", BYTES_A_PIXEL * sharp.size)
    psf, shape = widths_or_image(psf), sharp.shape
    background = number_or_map("background", background, is_colour(shape))
    (spread, changes), level = point_spread(psf, shape, letters), levels(background, shape, letters)
    observed, pictures = sharp, {}
    if photons is not None:
        check_positive("photons", photons)
        check_limit("photons", photons, MOST_PHOTONS)
        truth = non_negative("image", sharp, axes=letters) * (photons / (sharp.max() or 1.0))
        means = np.maximum(_blurred(truth, spread), 0) / _coverage(spread, shape) + level
        observed, pictures = drawn(means, seed), {"truth": truth}
    observed = with_gaps("image", observed, mask, letters)
    drawing = seed if photons else None
    gaps = [np.isnan(observed)] * (mask is not None)
    own_axes = [letters] * (letters != usual_axes(shape))
    loss = (given.pixels, size, background, photons, drawing, *gaps, *own_axes)

    def restoration(penalty: NamedPenalty) -> Restoration:
        counts, faults = observed, list[str]()
        if penalty.has_variation:
            counts, faults = _cleaned(observed, spread, letters)
        problem = _restoration(Frame.of(counts, level, spread, letters), penalty, blocks)
        problem.last_notes = [*faults, *notes, *changes]
        problem.shape, problem.pictures = shape, pictures | {"observed": observed}
        problem.axes, problem.calibration = letters, calibration
        problem.sources = {"matrix": psf, "loss": loss, "penalty": penalty.source}
        return problem

    problem = restoration(penalty)
    if penalty.is_open:
        problem.with_penalty = restoration
    return problem


class Frame(NamedTuple):
    """What the camera saw. Each pixel has a weight in the likelihood, which `counts` include."""

    counts: Matrix
    weights: Matrix
    background: Matrix
    psf: Matrix
    letters: str

    @classmethod
    def of(cls, observed: Matrix, background: Matrix, psf: Matrix, letters: str = "YX") -> "Frame":
        """Without counts deep in a gap, nothing would bound the duality gap there."""
        frame = cls(observed, np.ones(observed.shape), background, psf, letters)
        if not (missing := np.isnan(observed)).any():
            return frame
        seen = _blurred(1.0 - missing, psf) / _coverage(psf, observed.shape)
        weights = np.where(missing, FILLING * (seen < DEEP), 1.0)
        apart = [1 if letter in SPACE else 1e6 for letter in letters]
        nearest = scipy.ndimage.distance_transform_edt(missing, apart, False, True)
        filled = scipy.ndimage.uniform_filter(observed[tuple(nearest)], psf.shape)
        counts = np.where(missing, weights * np.maximum(filled, 0), observed)
        return frame._replace(counts=counts, weights=weights)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those along which pixels are neighbours. Planes are, if the blur joins them."""
        lengths = enumerate(zip(self.letters, self.psf.shape, strict=True))
        return tuple(at for at, (letter, length) in lengths if letter in "YX" or length > 1)

    def smoothed(self, penalty: NamedPenalty, scene: Scene, device: Device) -> Smoothing:
        """Each channel and time has a noise of its own, and gets a weight of its own."""
        weights, found = (scene.exposure.l1, scene.exposure.l2), []
        letters = "".join(letter for letter in self.letters if letter in SPACE + "S")
        if letters == self.letters:
            sample = self.sample().scene(*weights)
            return smoothed(scene, sample, penalty.tv, penalty.guide, device)
        for index, psf in _pictures(self.counts.shape, self.psf, self.letters):
            counts, shares, background = (part[index] for part in self[:3])
            frame = Frame(counts, shares, background, psf, letters)
            found.append((index, frame.smoothed(penalty, frame.scene(*weights), device)))
        return side_by_side(scene, found)

    @property
    def widths(self) -> tuple[float, ...]:
        """Along each axis, the deviation of a Gaussian with as high a peak."""
        profiles = (profile(self.psf, axis) for axis in range(self.psf.ndim))
        return tuple((len(one) > 1) * 0.4 / float(one.max()) for one in profiles)

    def loss(self, margins: Any = 0) -> WeightedPoisson:
        sensitivity = self.weights / _coverage(self.psf, self.counts.shape)
        parts = self.counts * (sensitivity > 0), self.weights * self.background, sensitivity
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
        return Frame(counts, weights, background, self.psf, self.letters)


def _pictures(shape: tuple[int, ...], psf: Matrix, letters: str) -> Iterator[tuple[Any, Matrix]]:
    """The index of each channel and time, and the function without those axes."""
    apart = [letter not in SPACE + "S" for letter in letters]
    own = psf[tuple(0 if is_apart else slice(None) for is_apart in apart)]
    ranges = [
        range(n) if is_apart else [slice(None)] for n, is_apart in zip(shape, apart, strict=True)
    ]
    return ((index, own) for index in product(*ranges))


def _cleaned(observed: Matrix, psf: Matrix, letters: str) -> tuple[Matrix, list[str]]:
    faulty = np.zeros(observed.shape, bool)
    for index, own in _pictures(observed.shape, psf, letters):
        faulty[index] = defects.in_picture(observed[index], own)
    doubt = "If they belong to the scene, psf is too wide."
    notes = defect_notes(observed, faulty, "pixels, far sharper than psf allows", doubt, letters)
    return np.where(faulty, np.nan, observed), notes


def _restoration(frame: Frame, penalty: NamedPenalty, blocks: Any) -> Restoration:
    counts, is_flat = frame.counts, frame.counts.ndim == 2
    is_wide = frame.psf.size > WIDE
    least = LEAST_COUNT if penalty.has_variation or is_wide or not is_flat else LOST_COUNT
    frame = frame._replace(counts=np.where(counts < least * counts.max(), 0, counts))
    weights = penalty.elastic(DEFAULT_L2 * float(counts.sum() / (np.vdot(counts, counts) or 1.0)))
    stepwise = frame.stepwise(3 if penalty.has_variation else 1) if is_flat else None
    scene = frame.scene(*weights)
    choice = Choice(partial(frame.smoothed, penalty, scene)) if penalty.has_variation else None
    problem = Restoration(scene.exposure, blocks, stepwise, choice)
    problem.prefers_one_block = is_wide
    return problem


def _blurred(image: Matrix, psf: Matrix) -> Matrix:
    if image.ndim > 2:
        return Blur(psf, image.shape).apply(image).reshape(image.shape)
    blur = Convolution(psf, image.shape[1], slice(0, image.size))
    full = blur.apply(image.ravel()).reshape(-1, blur.stride)
    return full[psf.shape[0] // 2 :, psf.shape[1] // 2 :][: image.shape[0], : image.shape[1]]


def _coverage(psf: Matrix, shape: tuple[int, ...]) -> Matrix:
    """The part of the function that falls inside the image, or infinity where none does.

    Such a count, at the border under a streak, shows only what lies outside, and is left out.
    """
    coverage = _blurred(np.ones(shape), psf)
    if coverage.max() <= 1e-12:
        raise InputError("No pixel reaches any count: psf is off its centre.")
    return np.where(coverage > 1e-12, coverage, np.inf)


def _check_layout(picture: Picture, color: bool, is_named: bool) -> None:
    """Other channels than RGB would pass for a stack, and be blurred into each other."""
    shape, axes = picture.pixels.shape, picture.axes
    if "Q" in axes:
        raise InputError(
            f"image has shape {shape}, and does not say which axes are time, channels and depth. "
            "Name them, as in problem.axes=TZYX or ZCYX."
        )
    if axes == SPACE and not is_named and (color or shape[2] <= 4 < min(shape[:2]) / 2):
        raise InputError(
            f"image has shape {shape}. Colour needs a last axis of 3, without transparency; a "
            "stack needs its planes along the first axis, and color=false. Else name problem.axes."
        )
