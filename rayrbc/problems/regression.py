"""Sparse regression and classification, and the pieces from which such problems are made."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import check_flags, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.linalg.columns import Stored
from rayrbc.pieces.counts import Poisson, ReverseKL
from rayrbc.pieces.divergences import Burg, Euclidean, Shannon
from rayrbc.pieces.losses import LeastSquares, Logistic, Loss
from rayrbc.pieces.prox import ElasticNet
from rayrbc.readers.files import PathLike
from rayrbc.readers.inputs import samples_from
from rayrbc.readers.samples import binary_labels, prepare, sample_notes

__all__ = [
    "Burg",
    "Composite",
    "Euclidean",
    "LeastSquares",
    "Logistic",
    "Loss",
    "Poisson",
    "ReverseKL",
    "Shannon",
    "lasso",
    "logistic",
]

DEFAULT_L1 = 0.1  # of the largest useful one


def lasso(
    data: PathLike | tuple[Any, Any],
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    blocks: int | Sequence[int] | None = None,
) -> Composite:
    """`min mean((Xw - y)²)/2 + l1·‖w‖₁ + l2/2·‖w‖²`.

    Args:
        data: A file of samples, a DataFrame, or a pair `(X, y)`.
        l1: By default 0 if there is an `l2`, else a tenth of the weight that makes `w` vanish.
        intercept: Adds one that is not penalised, as the last entry of the solution.
        normalize: Scales each row of `X` to unit norm.
        target: The column of a table that holds `y`; by default the last.
        blocks: Their number or their sizes; by default, one coordinate each.
    """
    check_flags(intercept=intercept)
    samples = samples_from(data, target)
    loss = LeastSquares(samples.targets)
    level = float(loss.targets.mean()) if intercept else None
    problem = _penalised(samples.features, loss, l1, l2, level, normalize, blocks)
    problem.notes += sample_notes(samples.heading)
    return problem


def logistic(
    data: PathLike | tuple[Any, Any],
    *,
    l1: float | None = None,
    l2: float = 0.0,
    intercept: bool = False,
    normalize: bool = False,
    target: str | int | None = None,
    blocks: int | Sequence[int] | None = None,
) -> Composite:
    """`lasso` with the mean logistic loss. The larger of the two labels is the positive class."""
    check_flags(intercept=intercept)
    samples = samples_from(data, target)
    loss = Logistic(binary_labels(samples.targets))
    level = 2 * math.atanh(loss.targets.mean()) if intercept else None
    problem = _penalised(samples.features, loss, l1, l2, level, normalize, blocks)
    problem.notes += sample_notes(samples.heading, samples.targets)
    return problem


def _penalised(
    given: Matrix,
    loss: Loss,
    l1: float | None,
    l2: float,
    intercept: float | None,
    normalize: bool,
    blocks: int | Sequence[int] | None,
) -> Composite:
    """`intercept` is the best one for `w = 0`, where the run starts, or None without one."""
    check_positive("l2", l2, or_zero=True)
    features, notes = prepare(given, normalize, intercept is not None), []
    sources: dict[str, object] = {"penalty": (l1, l2, intercept is not None)}
    if normalize:
        sources["matrix"] = (given, "normalized")
    if l1 is None and l2 > 0:
        l1 = 0.0
    elif l1 is None:
        l1 = DEFAULT_L1 * _largest_useful_l1(features, loss, intercept)
        notes.append(f"l1 was set to {l1:.6g}, a tenth of the value at which all weights vanish.")
    check_positive("l1", l1, or_zero=True)
    charged: Any = 1.0
    if intercept is not None:
        charged = np.append(np.ones(features.shape[1] - 1), 0.0)
    penalty = ElasticNet(l1 * charged, l2 * charged)
    problem = Composite(Stored(features), loss, penalty, blocks=blocks)
    problem.origin[-1] = intercept or 0.0
    problem.notes += notes
    problem.sources = sources
    return problem


def _largest_useful_l1(features: Matrix, loss: Loss, intercept: float | None) -> float:
    slopes = loss.gradient(np.full(features.shape[0], intercept or 0.0))
    plain = float(np.abs(features.T @ slopes).max())
    if intercept is None:
        return plain
    # A column far from zero magnifies the intercept's rounding error. Where it does not, the plain
    # value stays to its last bit, by which checkpoints of format 1 know their problem.
    level = float(np.abs(features.T @ (slopes - slopes.mean())).max())
    return plain if math.isclose(plain, level, rel_tol=1e-6) else level
