"""Minimising the loss's quadratic model plus the penalty, over a few columns."""

import numpy as np

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.cholesky import WORTH_KEEPING, Inverse
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.elementary import soft_threshold
from rayrbc.linalg.quadratic import Coordinates, direct_step
from rayrbc.methods.aids.box_walk import solve_in_box
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.pieces.softmax import plain_model

ATTEMPTS = 3  # at finding the support of the model's minimiser
BORDERED_ATTEMPTS = 8  # which cost little beside the first
EXACT_STEPS = 8  # each of which may end at a bound
PASSES = 20  # of coordinate descent on the model, before each attempt
PASSED_ENTRIES = 5e7  # of the Hessian, in all of them


def newton_point(
    hessian: Matrix,
    gradient: Vector,
    x: Vector,
    terms: Coordinatewise,
    misfit: float,
    attempts: int = 0,
    threads: int = 1,
) -> Vector:
    """A near minimiser, given the loss's model. Its `hessian` is overwritten.

    `misfit` is the size of the slopes in the loss's metric, which tells their rounding errors.
    """
    hessian.flat[:: len(x) + 1] += terms.l2
    attempts = max(attempts, ATTEMPTS if len(x) < WORTH_KEEPING else BORDERED_ATTEMPTS)
    inverse = Inverse(hessian, threads)
    return _minimise(inverse, gradient + terms.l2 * x, x.copy(), terms, 1e-13 * misfit, attempts)


def passes_for(columns: int) -> int:
    return min(max(int(PASSED_ENTRIES / columns**2), 2), PASSES)


def _minimise(
    inverse: Inverse,
    gradient: Vector,
    x: Vector,
    terms: Coordinatewise,
    noise: float,
    attempts: int,
) -> Vector:
    """Coordinate descent finds a support, and a factorisation the best point on it."""
    fixed = read_only(terms.l1), read_only(terms.lower), read_only(terms.upper)
    support, hessian = None, inverse.hessian
    passes = passes_for(len(x))
    curved, smooth = hessian.diagonal() > 0, terms.l1 == 0
    for _ in range(attempts):
        _descend(hessian, gradient, x, *fixed, passes)
        inside = (terms.lower < x) & (x < terms.upper) & ((x != 0) | smooth)
        free = (inside & curved).nonzero()[0]
        if not free.size or (support is not None and np.array_equal(free, support)):
            break
        before, here, (l1, _, lower, upper) = x.copy(), x[free], (t[free] for t in terms)
        lower = np.where((l1 > 0) & (here > 0), np.maximum(lower, 0), lower)
        upper = np.where((l1 > 0) & (here < 0), np.minimum(upper, 0), upper)
        slope = gradient[free] + l1 * np.sign(here)
        if inverse.restrict(free):
            x[free] = solve_in_box(inverse, slope, here, lower, upper, noise)
            gradient += hessian @ (x - before)
        support = free if np.all((lower < x[free]) & (x[free] < upper)) else None
    return x


def exact_point(
    matrix: Matrix,
    slopes: Vector,
    curvatures: Vector,
    x: Vector,
    terms: Coordinatewise,
    coarseness: Vector,
) -> Vector:
    """`newton_point` on the support alone and without a ridge, for nearly dependent columns."""
    x, (l1, l2, lower, upper) = x.copy(), terms
    lower = np.where((l1 > 0) & (x >= 0), np.maximum(lower, 0), lower)
    upper = np.where((l1 > 0) & (x <= 0), np.minimum(upper, 0), upper)
    released = np.zeros(len(x), bool)  # from their bounds
    for _ in range(EXACT_STEPS):
        if not (free := np.flatnonzero(((lower < x) & (x < upper)) | released)).size:
            break
        columns, pulls = matrix[:, free], l1 * np.sign(x) + l2 * x
        coordinates = Coordinates(x[free], pulls[free], l2[free], coarseness[free])
        plain, bends = plain_model(columns, curvatures)
        if not (step := direct_step(plain, slopes, bends, coordinates)):
            break
        ends = np.where(step.direction > 0, upper[free], lower[free])
        urgency = np.abs(step.direction) / (np.abs(ends - x[free]) + LEAST_CONSTANT)
        first = int(urgency.argmax())
        move = step.direction / max(urgency[first], 1.0)
        x[free], slopes = x[free] + move, slopes + curvatures * (columns @ move)
        if urgency[first] > 1:
            x[free[first]], released[free[first]] = ends[first], False
            continue
        # Only now is the slope of a resting coordinate free of what the others had left to gain.
        inward = (matrix.T @ slopes + l2 * x) * ((x == upper) * 1.0 - (x == lower))
        if not (released := (inward > 0) & (l1 == 0)).any():
            break
    return np.minimum(np.maximum(x, lower), upper)


@compiled
def _descend(
    hessian: Matrix,
    gradient: Vector,
    x: Vector,
    l1: Vector,
    lower: Vector,
    upper: Vector,
    passes: int,
) -> None:
    for _ in range(passes):
        for j in range(len(x)):
            curvature = hessian[j, j] + LEAST_CONSTANT
            pull = curvature * x[j] - gradient[j]
            new = min(max(soft_threshold(pull, l1[j]) / curvature, lower[j]), upper[j])
            move, x[j] = new - x[j], new
            if move != 0:
                for k in range(len(x)):
                    gradient[k] += move * hessian[j, k]
