"""The duality gap of a linear model with an `l2` penalty, at duals that come with the point.

A sample's dual `y` stands for minus the slope of its loss. At the answer, `l2·x = Aᵀ(shares·y)`.
"""

import math
from typing import Any

import numpy as np
from scipy.special import xlogy

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.forms.composite.centring import Centring
from rayrbc.linalg.fetching import fetched, totals
from rayrbc.linalg.sharded import Sharded, each, split_like, total
from rayrbc.pieces.losses import Hinge, LeastSquares, Logistic
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.solvers.linear_model import Fit, LinearModel

WITH_DUALS = (LeastSquares, Logistic, Hinge)


def is_ridge(terms: Coordinatewise | None, centring: Centring | None = None) -> bool:
    """Whether a penalty is `l2` alone, on all but one coordinate: the `centring`'s intercept."""
    if terms is None or terms.l1.any() or np.isfinite(terms[2:]).any():
        return False
    free = np.flatnonzero(terms.l2 == 0).tolist()
    if centring is None:
        return len(free) <= 1
    return free == [centring.intercept] * bool(centring.constant)


def like_samples(model: LinearModel, y: Vector) -> Array:
    """A copy of whole duals, split as the samples are, and each within its loss's range."""
    targets = model.loss.targets
    y = split_like(targets, y) if type(targets) is Sharded else model.matrix.like_z(y)
    return each(_in_range, model.loss, y)


def gap_at(fit: Fit, y: Array) -> tuple[float, float]:
    """The gap and the objective. No term of the gap is negative, so none cancel."""
    model, x, l2 = fit.model, fit.x, fit.model.penalty.terms.l2
    if not l2.all():
        y = _balanced(model, y)
    pull = model.matrix.without_copies.T @ (model.loss.shares * y)
    pull, of_loss = fetched(pull, total(each(_loss_gap, model.loss, fit.z, y)))
    unmet = l2 * x - pull
    of_penalty = float(unmet @ (unmet / np.where(l2 > 0, l2, math.inf))) / 2
    gap = float(of_loss) + of_penalty
    objective = fit.value + float(x @ (l2 * x)) / 2
    return min(max(gap, 0.0), objective), objective  # no objective is below zero


def _in_range(loss: Any, y: Array) -> Array:
    if type(loss) is LeastSquares:
        return y.copy()
    return loss.targets * namespace(y).clip(loss.targets * y, 0.0, 1.0)


def _balanced(model: LinearModel, y: Array) -> Array:
    """An intercept needs duals whose mean is 0. Those of the heavier sign are scaled down."""
    [(above, below)] = totals(each(_by_sign, model.loss, y))
    if model.loss_type is LeastSquares:
        return y - (above - below)
    if above == below:
        return y
    share = float(min(above, below) / max(above, below))
    return y * namespace(y).where(y > 0 if above > below else y < 0, share, 1.0)


def _by_sign(loss: Any, y: Vector) -> tuple[float, float]:
    return loss.mean(np.maximum(y, 0)), loss.mean(np.maximum(-y, 0))


def _loss_gap(loss: Any, z: Vector, y: Vector) -> Any:
    """`f(z) + f*(-y) + y·z`."""
    if type(loss) is LeastSquares:
        return loss.mean((z - loss.targets + y) ** 2) / 2
    share = loss.targets * y
    conjugate = -share if type(loss) is Hinge else xlogy(share, share) + xlogy(1 - share, 1 - share)
    return loss.mean(loss.each(z) + conjugate + y * z)
