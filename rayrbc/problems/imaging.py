"""Poisson inverse problems: with any matrix, deblurring, and tomography."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError, check_choice, check_count, check_positive
from rayrbc.core.result import Result
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.projections import Projections
from rayrbc.pieces.counts import Poisson, ReverseKL, WeightedPoisson
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import ElasticNet, Prox
from rayrbc.problems.pictures import (
    gaussian,
    non_negative_image,
    phantom,
    resized,
    save_grey,
    save_panels,
)
from rayrbc.readers.by_columns import is_large, survey_matrix
from rayrbc.readers.files import PathLike
from rayrbc.readers.inputs import is_path, matrix_from, vector_from
from rayrbc.readers.limits import check_shape

DEFAULT_L2 = 0.02  # over the brightness at which a typical photon arrives


class Restoration(Composite):
    """A `Composite` whose `x` is an image. `pictures` are shown beside it."""

    pictures: dict[str, Matrix]

    def write_outputs(self, result: Result, folder: Path) -> None:
        known = [picture for picture in self.pictures.values() if picture.shape == self.shape]
        white = max(float(picture.max()) for picture in known) or 1.0
        save_grey(result.x, white, folder / "restored.png")
        save_panels(self.pictures | {"restored": result.x}, white, folder / "before_after.png")


def poisson(
    matrix: Matrix | PathLike | None = None,
    counts: Matrix | PathLike | None = None,
    *,
    direction: str = "forward",
    background: float | Matrix | PathLike = 0.0,
    l1: float = 0.0,
    l2: float = 0.0,
    blocks: int | Sequence[int] | None = None,
    size: int | None = None,
    seed: int = 0,
) -> Composite:
    """`min KL(counts, Ax + background) + l1·‖x‖₁ + l2/2·‖x‖²` over `x ≥ 0`.

    Args:
        matrix: `A`, non-negative, dense or sparse.
        counts: Non-negative, one for each row. They need not be whole numbers.
        direction: `"reverse"` swaps the arguments of the divergence.
        background: A known mean count, for all rows or for each.
        blocks: Their number or their sizes; by default, one coordinate each.
        size: Instead of `matrix` and `counts`, generate a square instance from `seed`,
            with all entries of both uniform between 0 and 1.
    """
    check_choice("direction", direction, ("forward", "reverse"))
    if size is not None and matrix is None and counts is None:
        check_count("size", size)
        check_shape("size", (size, size), size**2)
        rng = _generator(seed)
        matrix, counts = rng.random((size, size)).T, rng.random(size)
    elif size is not None or matrix is None or counts is None:
        raise InputError("poisson needs matrix and counts, or else size for a generated instance.")
    path = matrix if is_path(matrix) and is_large(matrix) else None
    columns = Streamed(survey_matrix(path)) if path else Stored(matrix_from("matrix", matrix))
    counts = vector_from("counts", counts, columns.shape[0])
    level = vector_from("background", background) if is_path(background) else background
    loss = (Poisson if direction == "forward" else ReverseKL)(counts, level)
    problem = Composite(columns, loss, _penalty(l1, l2), blocks=blocks)
    if isinstance(columns, Streamed):
        problem.plain = partial(_read_whole, columns, loss, problem.penalty, blocks)
    return problem


def _read_whole(columns: Streamed, loss: Loss, penalty: Prox, blocks: Any) -> Composite:
    return Composite(matrix_from("matrix", str(columns.file.source)), loss, penalty, blocks=blocks)


def deblur(
    image: Matrix | PathLike,
    *,
    psf: float | Matrix | PathLike = 1.5,
    background: float = 0.0,
    l1: float = 0.0,
    l2: float | None = None,
    size: int | None = None,
    photons: float | None = None,
    blocks: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Composite:
    """`poisson` for an image and its point-spread function. The solution `x` is an image too.

    Near the border, the part of the function that falls inside the image is scaled to sum to 1.

    Args:
        image: The observed counts.
        psf: The point-spread function, centred on the entry `shape // 2`, or the standard
            deviation in pixels of a Gaussian one.
        l2: By default, a light penalty that suits the image's brightness. With 0 the
            result is the maximum-likelihood estimate, which is dominated by noise.
        size: Resample the central square of the image to this many pixels a side.
        photons: Take the image as the sharp truth, scaled to this peak, and simulate the counts
            from `seed`.
    """
    observed = non_negative_image("image", image)
    sources = {
        "matrix": _width_or_image(psf),
        "loss": (observed, size, background, photons, seed if photons else None),
        "penalty": (l1, l2),
    }
    observed = observed if size is None else resized(observed, size)
    spread = _point_spread(sources["matrix"], observed.shape)
    check_positive("background", background, or_zero=True)
    blur = Convolution(spread, observed.shape[1], slice(0, observed.size))
    margins = [(length // 2, (length - 1) // 2) for length in spread.shape]
    inside = tuple(slice(m, m + n) for (m, _), n in zip(margins, observed.shape, strict=True))

    def blurred(sharp: Matrix) -> Matrix:
        return blur.apply(sharp.ravel()).reshape(-1, blur.stride)[inside]

    coverage, pictures = blurred(np.ones(observed.shape)), {}
    if coverage.min() <= 0:
        line, column = np.argwhere(coverage <= 0)[0] + 1
        raise InputError(f"No pixel reaches row {line}, column {column}: psf is off its centre.")
    if photons is not None:
        check_positive("photons", photons)
        pictures["truth"] = truth = observed * (photons / (observed.max() or 1.0))
        observed = _generator(seed).poisson(blurred(truth) / coverage + background).astype(float)
    if l2 is None:
        l2 = DEFAULT_L2 * float(observed.sum() / (np.vdot(observed, observed) or 1.0))
    counts, sensitivity = (np.pad(part, margins).ravel() for part in (observed, 1 / coverage))
    loss = WeightedPoisson(counts, np.full(counts.size, float(background)), sensitivity)
    problem = Restoration(blur, loss, _penalty(l1, l2), blocks=blocks)
    problem.shape, problem.pictures = observed.shape, pictures | {"observed": observed}
    problem.sources = sources
    return problem


def tomography(
    *,
    size: int = 128,
    angles: int = 180,
    photons: float = 1e6,
    background: float = 0.0,
    l1: float = 0.0,
    l2: float | None = None,
    blocks: int | Sequence[int] | None = None,
    seed: int = 0,
) -> Composite:
    """Emission tomography of a generated phantom, with parallel beams. `x` is an image.

    Args:
        size: Pixels on each side.
        angles: Projections, spread over half a turn.
        photons: The expected count over all detectors.
        l2: As for `deblur`.
    """
    check_count("size", size, least=2)
    check_count("angles", angles)
    check_positive("photons", photons)
    check_positive("background", background, or_zero=True)
    scanner = Projections(size, angles, slice(0, size * size))
    check_shape("size and angles", scanner.shape, sum(scanner.shape))
    truth = phantom(size)
    truth *= photons / truth.sum()
    means: Any = sum(scanner.part(p).built().matrix @ truth.ravel()[p] for p in scanner.pieces())
    counts = _generator(seed).poisson(means + background).astype(float)
    sources = {"loss": (photons, background, seed), "penalty": (l1, l2)}
    if l2 is None:
        l2 = DEFAULT_L2 * photons / float(np.vdot(truth, truth))
    problem = Restoration(scanner, Poisson(counts, background), _penalty(l1, l2), blocks=blocks)
    problem.shape, problem.sources = truth.shape, sources
    problem.pictures = {"truth": truth, "sinogram": counts.reshape(angles, -1)}
    return problem


def _width_or_image(psf: Any) -> Any:
    return psf if not is_path(psf) and np.ndim(psf) == 0 else non_negative_image("psf", psf)


def _point_spread(psf: Any, shape: tuple[int, ...]) -> Matrix:
    if np.ndim(psf) == 0:
        check_positive("psf", psf)
        return gaussian(psf, radius=min(math.ceil(3 * psf), max(shape)))
    if not psf.any():
        raise InputError("psf is zero everywhere.")
    return psf / psf.sum()


def _penalty(l1: float, l2: float) -> ElasticNet:
    check_positive("l1", l1, or_zero=True)
    check_positive("l2", l2, or_zero=True)
    return ElasticNet(l1, l2)


def _generator(seed: int) -> np.random.Generator:
    check_count("problem.seed", seed, least=0)
    return np.random.default_rng(seed)
