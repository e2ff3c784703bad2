"""Emission tomography with parallel beams, from a sinogram or of a generated phantom."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError, check_count, check_limit, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.choice import Choice, smoothed
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.forms.restoration.scene import Scene
from rayrbc.linalg.projections import Projections, Scanner
from rayrbc.pieces.counts import Poisson, WeightedPoisson
from rayrbc.problems import defects
from rayrbc.problems.imaging import (
    DEFAULT_L2,
    NamedPenalty,
    Restoration,
    defect_notes,
    levels,
    number_or_map,
    with_gaps,
)
from rayrbc.problems.pictures import drawn, phantom, picture_of
from rayrbc.problems.sizes import MOST_ANGLES, MOST_PHOTONS, MOST_RAYS, MOST_SIDE
from rayrbc.readers.files import PathLike
from rayrbc.readers.inputs import is_path, vector_from
from rayrbc.readers.limits import check_memory

EVEN = "its columns have the even totals of angles, as from scikit-image's radon"


class Scan(NamedTuple):
    """Counts, and how they came about."""

    scanner: Projections
    loss: Poisson
    light_l2: float
    pictures: dict[str, Matrix]
    source: object
    notes: list[str]


def tomography(
    sinogram: Matrix | PathLike | None = None,
    *,
    size: int | None = None,
    angles: int | Sequence[float] | PathLike | None = None,
    center: float | None = None,
    photons: float = 1e6,
    background: float | Matrix | PathLike = 0.0,
    mask: Matrix | PathLike | None = None,
    tv: float | None = None,
    guide: float | None = None,
    l1: float | None = None,
    l2: float | None = None,
    blocks: int | Sequence[int] | None = None,
    seed: int = 0,
    header: bool | None = None,
) -> Composite:
    """Reconstruct one slice of emission tomography, with parallel beams and no attenuation.

    It minimises the Poisson negative log-likelihood plus a penalty, over `x ≥ 0`. The penalties are
    those of [`deblur`][rayrbc.problems.deblur]. Angles and orientation follow scikit-image's
    `radon`. `size²` times the number of angles may be at most 2 billion. With total variation, 24
    times as many bytes must fit in memory.

    Args:
        sinogram: The counts, as an array or a file, with a row for each angle and a column for each
            detector bin. NaN marks a missing bin. A sinogram with a column for each angle, as from
            `radon`, is transposed if only then its shape matches `angles`. It is also transposed,
            with a note, if its columns have much more even totals than its rows and its outermost
            rows are dim. By default, the scan of a test image (a phantom) is simulated.
        size: The pixels on each side, at most 4,096. A pixel is as wide as a bin. By default it
            is the number of bins, or 128 for the phantom.
        angles: A list or a file of up to 10,000 angles in degrees. They are taken for radians
            if they span at most 2π and are not all whole. A number spreads that many evenly
            over half a turn, which is the default. The phantom has 180.
        center: The bin of the axis of rotation, counted from 0. By default it is `bins // 2`.
        photons: The phantom's expected count over all bins and angles, at most 1e15.
        background: A known mean count: a number, or an array or a file shaped like the
            sinogram.
        mask: An array or a file shaped like the sinogram, which is not zero in the bins to
            leave out.
        tv: The weight of total variation. If you name no penalty, it is chosen from the data.
        guide: The share of a first estimate that total variation leaves alone, from 0 to 1.
        l1: The weight of `‖x‖₁`. If it is named alone, a small `l2` is added.
        l2: The weight of `‖x‖²/2`.
        blocks: The number of blocks, or a list of their sizes. By default each pixel is a
            block.
        seed: The seed of the phantom's counts.
        header: Whether the first row of a text table holds names. By default this is detected.

    Returns:
        The problem. Its `x` is an image, in which each pixel holds its expected count, summed over
        all angles.

    Examples:
        >>> import rayrbc
        >>> result = rayrbc.solve(rayrbc.problems.tomography(size=12, angles=12, tv=0.1))
        >>> result.status, result.x.shape
        ('converged', (12, 12))
    """
    penalty, background = NamedPenalty(l1, l2, tv, guide), number_or_map("background", background)
    if sinogram is not None:
        counts = picture_of("sinogram", sinogram, header=header).pixels
        scan = _measured(counts, size, angles, center, background, mask, penalty)
    elif center is None and mask is None:
        size, angles = 128 if size is None else size, 180 if angles is None else angles
        scan = _simulated(size, angles, photons, background, seed, penalty)
    else:
        raise InputError("center and mask belong to a sinogram of your own.")
    problem = _restoration(scan, penalty, blocks)
    if penalty.is_open:
        problem.with_penalty = partial(_restoration, scan, blocks=blocks)
    return problem


def _restoration(scan: Scan, penalty: NamedPenalty, blocks: Any) -> Restoration:
    scanner, shape = scan.scanner, (scan.scanner.size,) * 2
    exposure = Exposure(scanner, scan.loss, *penalty.elastic(scan.light_l2))
    scene = Scene(exposure, shape, (0, 1))
    choice = Choice(partial(smoothed, scene, scene, penalty.tv, penalty.guide))
    problem = Restoration(exposure, blocks, choice=choice if penalty.has_variation else None)
    problem.shape, problem.pictures, problem.first_notes = shape, scan.pictures, scan.notes
    problem.sources = {"matrix": scanner, "loss": scan.source, "penalty": penalty.source}
    return problem


def _simulated(
    size: int, angles: Any, photons: float, background: Any, seed: int, penalty: NamedPenalty
) -> Scan:
    _check_size(size, angles, penalty)
    check_positive("photons", photons)
    check_limit("photons", photons, MOST_PHOTONS)
    scanner = Projections(size, angles, slice(0, size * size))
    truth, level = phantom(size), levels(background, (angles, scanner.bins)).ravel()
    truth *= photons / truth.sum()
    counts = drawn(_projected(scanner, truth.ravel()) + level, seed)
    pictures = {"truth": truth, "sinogram": counts.reshape(angles, -1)}
    light_l2, source = (
        DEFAULT_L2 * photons / float(np.vdot(truth, truth)),
        (photons, background, seed),
    )
    return Scan(scanner, Poisson(counts, level), light_l2, pictures, source, [])


def _measured(
    counts: Matrix,
    size: int | None,
    angles: Any,
    center: Any,
    background: Any,
    mask: Any,
    penalty: NamedPenalty,
) -> Scan:
    if counts.ndim != 2:
        raise InputError(f"sinogram must be that of one slice, but has shape {counts.shape}.")
    counts, level = with_gaps("sinogram", counts, mask), levels(background, counts.shape)
    is_open = angles is None or len(counts) == counts.shape[1]
    seems_turned, doubts = _orientation(counts) if is_open else (False, [])
    degrees, notes = _degrees(counts.shape[seems_turned] if angles is None else angles)
    notes += doubts
    if len(degrees) not in counts.shape:
        raise InputError(f"There are {len(degrees)} angles, but sinogram has shape {counts.shape}.")
    if is_turned := seems_turned or len(degrees) != len(counts):
        counts, level = counts.T, level.T
    bins = counts.shape[1]
    size, center = bins if size is None else size, bins // 2 if center is None else center
    _check_size(size, len(degrees), penalty)
    if not (isinstance(center, Real) and 0 <= float(center) <= bins - 1):
        raise InputError(f"center must lie on the detector, from 0 to {bins - 1}, not {center!r}.")
    scanner = Scanner(size, degrees, bins, float(center))
    reached = _projected(scanner, np.ones(size * size)).reshape(counts.shape) > 0
    given = counts
    if penalty.has_variation:
        faulty = defects.in_sinogram(counts, degrees, float(center))
        what, doubt = "bins, which the others contradict", "If they are sound, check the angles."
        as_given = (counts.T, faulty.T) if is_turned else (counts, faulty)
        counts = np.where(faulty, np.nan, counts)
        notes += defect_notes(*as_given, what, doubt)
    kept = (reached & ~np.isnan(counts)).ravel()
    if lost := np.count_nonzero(~reached & (counts > 0) & (level == 0)):
        notes += [f"{lost} bins with counts lie beside the image, and are left out. Raise size."]
    loss = WeightedPoisson(np.where(kept, counts.ravel(), 0), level.ravel(), kept.astype(float))
    light_l2 = DEFAULT_L2 * size**2 / (loss.total or math.inf)
    return Scan(scanner, loss, light_l2, {"sinogram": given}, (given, background), notes)


def _check_size(size: int, angles: int, penalty: NamedPenalty) -> None:
    check_count("size", size, least=2, most=MOST_SIDE)
    check_count("angles", angles, most=MOST_ANGLES)
    check_limit("size² times angles", rays := int(size) ** 2 * int(angles), MOST_RAYS)
    if penalty.has_variation:
        check_memory("size and angles", "the matrix", 24 * rays)


def _orientation(counts: Matrix) -> tuple[bool, list[str]]:
    """Whether the columns are the angles. Each angle sees about the same total.

    Not so if the object is wider than the detector, whose ends are then lit.
    """
    if (lit := counts[counts > 0]).size:  # hot bins would make the totals uneven
        counts = np.minimum(counts, 3 * np.percentile(lit, 95))
    rows, columns = (np.ma.masked_invalid(counts).mean(axis).compressed() for axis in (1, 0))
    (low, high), others = (np.percentile(one, [10, 90]) for one in (rows, columns))
    are_even = others[0] > high / 100 and high - low > max(3 * np.ptp(others), 0.1 * high)
    if min(counts.shape) < 8 or not are_even:
        return False, []
    if max(rows[0], rows[-1]) < high / 2:
        return True, [f"The sinogram was transposed, since {EVEN}."]
    return False, [f"The sinogram's rows are taken for angles, but {EVEN}. If so, transpose it."]


def _degrees(angles: Any) -> tuple[Vector, list[str]]:
    if not (is_path(angles) or np.ndim(angles)):
        check_count("angles", angles, most=MOST_ANGLES)
        return np.arange(angles) * 180 / angles, []
    given = vector_from("angles", angles)
    if len(given) > 2 and 0 < np.ptp(given) <= 2 * np.pi + 1e-3 and np.any(given % 1):
        note = (
            f"The angles span only {np.ptp(given):.3g}, so they were taken for radians. If they "
            "are degrees, convert them to radians."
        )
        return np.degrees(given), [note]
    return given, []


def _projected(scanner: Projections, x: Vector) -> Any:
    return sum(scanner.part(piece).built().matrix @ x[piece] for piece in scanner.pieces())
