"""A proximal Newton step on a working set that is small enough to factorise."""

from functools import cache

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from rayrbc.core.arrays import Matrix, Vector, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.gram import gram
from rayrbc.linalg.quadratic import Coordinates, direct_step
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.prox import Coordinatewise

MOST_COLUMNS = 3000
MOST_ENTRIES = 30_000_000
RIDGE = 1e-11  # on a Hessian with unit diagonal, since columns may be dependent
ATTEMPTS = 3  # at finding the support of the model's minimiser
EXACT_STEPS = 8  # each of which may end at a bound
PASSES = 20  # of coordinate descent on the model, before each attempt


def newton_cost(height: int, columns: int, entries: int) -> float:
    """Roughly how many entries a pass could visit in the time of a Newton step."""
    if not 0 < columns <= MOST_COLUMNS or entries > MOST_ENTRIES:
        return np.inf
    products = entries**2 / height / (40 if entries == height * columns else 2)
    return 2 * entries + products + columns**3 / 50 + 20 * columns**2


@cache
def warm_up_newton() -> None:
    """Load the compiled parts, so that this is not timed as iterating."""
    one = np.ones(1)
    newton_point(scipy.sparse.csc_array(one[:, None]), one, one, one, Coordinatewise(*[one] * 4))


def newton_point(
    matrix: Matrix, slopes: Vector, curvatures: Vector, x: Vector, terms: Coordinatewise
) -> Vector:
    """A near minimiser of the loss's quadratic model plus the penalty, over the given columns."""
    hessian = gram(matrix, curvatures)
    hessian[np.diag_indices(len(x))] += terms.l2
    gradient, x = matrix.T @ slopes + terms.l2 * x, x.copy()
    noise = 1e-13 * np.sqrt(slopes @ slopes / (curvatures.mean() + LEAST_CONSTANT))
    fixed = read_only(terms.l1), read_only(terms.lower), read_only(terms.upper)
    support = None
    for _ in range(ATTEMPTS):
        _descend(hessian, gradient, x, *fixed, PASSES)
        inside = (terms.lower < x) & (x < terms.upper) & ((x != 0) | (terms.l1 == 0))
        free = np.flatnonzero(inside & (hessian.diagonal() > 0))
        if not free.size or (support is not None and np.array_equal(free, support)):
            break
        rows, here, (l1, _, lower, upper) = hessian[free], x[free], (t[free] for t in terms)
        lower = np.where((l1 > 0) & (here > 0), np.maximum(lower, 0), lower)
        upper = np.where((l1 > 0) & (here < 0), np.minimum(upper, 0), upper)
        slope = gradient[free] + l1 * np.sign(here)
        x[free] = there = _solve_in_box(rows[:, free], slope, here, lower, upper, noise)
        gradient += (there - here) @ rows
        support = free if np.all((lower < there) & (there < upper)) else None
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
        if not (step := direct_step(columns, slopes, curvatures, coordinates)):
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


def _solve_in_box(
    hessian: Matrix, slope: Vector, x: Vector, lower: Vector, upper: Vector, noise: float
) -> Vector:
    """Walk towards the quadratic's minimiser; a coordinate that meets a bound stays there."""
    units = 1 / np.sqrt(hessian.diagonal())
    scaled = hessian * units * units[:, None]
    scaled[np.diag_indices(len(x))] += RIDGE
    factor, failed = lapack.dpotrf(scaled.T, overwrite_a=True, clean=False)
    if failed:
        return x
    direction = lapack.dpotrs(factor, -slope * units)[0]
    flat = RIDGE * lapack.dpotrs(factor, direction)[0]
    if RIDGE * np.linalg.norm(flat) < noise:  # only rounding drives this part
        direction -= flat
    direction *= units
    x, pinned = x.copy(), []
    basis = np.empty((min(len(x), 60), len(x)))  # each row takes one coordinate out of the inverse
    for count in range(len(basis)):
        room = np.where(direction > 0, upper - x, x - lower)
        urgency = np.abs(direction) / (room + LEAST_CONSTANT)
        first = int(urgency.argmax())
        if not urgency[first] > 1:
            x += direction
            break
        x += direction / urgency[first]
        x[first] = upper[first] if direction[first] > 0 else lower[first]
        pinned.append(first)
        column = units * lapack.dpotrs(factor, units * (np.arange(len(x)) == first))[0]
        column -= basis[:count, first] @ basis[:count]
        if not column[first] > 0:
            break
        basis[count] = column / np.sqrt(column[first])
        direction = (direction - column * (direction[first] / column[first])) * (
            1 - 1 / urgency[first]
        )
        direction[pinned] = 0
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
            new = min(max((pull - min(max(pull, -l1[j]), l1[j])) / curvature, lower[j]), upper[j])
            move, x[j] = new - x[j], new
            if move != 0:
                for k in range(len(x)):
                    gradient[k] += move * hessian[j, k]
