"""What some columns of a program add to the optimality conditions of a pair `(x, y)`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.linalg.compiling import compiled

ROUNDING = 2e-15  # of the terms that cancel in a sum


class Sums(NamedTuple):
    plain_objective: float  # without the users' functions, whose values may be missing or offset
    plain_terms: float
    complementarity: float
    tilt: float  # the dual residual times `x`
    squared_tilts: float
    squared_residual: float
    squared_pull: float
    squared_size: float
    opaque_terms: float  # slopes times distances, which stand in for the users' functions
    opaque_value: float


class Peaks(NamedTuple):
    """In natural units, but for those in the user's units."""

    relative_residual: float  # over the terms of its own column
    residual: float
    pull: float
    size: float
    relative_excess: float  # over a bound
    users_residual: float
    users_excess: float


class Survey(NamedTuple):
    image: Vector  # Ax
    terms: Vector  # |A||x|
    sums: Sums
    peaks: Peaks


def combined(surveys: Sequence[Survey]) -> Survey:
    """The survey of all columns."""
    if len(surveys) == 1:
        return surveys[0]
    images, terms, sums, peaks = zip(*surveys, strict=True)
    totals = Sums(*np.sum(sums, axis=0).tolist()), Peaks(*np.max(peaks, axis=0).tolist())
    return Survey(sum(images[1:], images[0]), sum(terms[1:], terms[0]), *totals)


@register_jitable
def dual_residual(x: Array, slope: Array, step: Array, costs: tuple[Array, ...]) -> Array:
    """`(x - prox(x - step·slope))/step` for `l1` and the bounds, with no cancellation."""
    l1, lower, upper = costs
    free = np.minimum(np.maximum(x / step, slope - l1), slope + l1)
    return np.minimum(np.maximum(free, (x - upper) / step), (x - lower) / step)


@compiled
def tally(
    point: tuple[Vector, Vector, Vector, Vector],
    costs: tuple[Vector, ...],
    opaque: tuple[Vector, Vector],
    units: tuple[Vector, Vector],
    primal: Scale,
    dual: Scale,
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """The first `Sums`, and the `Peaks`, from `x`, the gradient, `Aᵀy` and `|A|ᵀ|y|`.

    `units` are those of `x` and of the gradient. `opaque` is empty for plain costs. Else it has
    the `lipschitz` constants, and the dual residuals under proximal maps, with infinity elsewhere.
    """
    xs, gradients, pulls, pull_terms = point
    linear, l1, l2, lower, upper = costs
    lipschitz, of_maps = opaque
    objective = values = complementarity = tilt = tilts = residuals = pulled = sizes = 0.0
    relative = largest = steepest = farthest = outside = users_residual = users_excess = 0.0
    for j in range(len(xs)):
        x, length, rise = xs[j], units[0][j], units[1][j]
        size, per_rise = abs(x) / length, 1 / rise
        step = primal.typical / dual.typical * length * per_rise
        slope = gradients[j] + l2[j] * x + pulls[j]
        terms = pull_terms[j] + abs(gradients[j]) + l1[j] + l2[j] * abs(x)
        residual = dual_residual(x, slope, step, (l1[j], lower[j], upper[j]))
        blur = ROUNDING * (terms + dual.typical * rise)
        if len(of_maps):
            blur += ROUNDING * lipschitz[j] * abs(x)
            if not np.isinf(of_maps[j]):  # which a huge `x` may have rounded away
                residual, blur = of_maps[j], blur - ROUNDING / 10 * abs(x) / step
        clear, move = max(abs(residual) - blur, 0.0), step * residual
        kink = np.sign(x) * move if x * (x - move) > 0 else abs(x) - abs(x - move)
        value = (linear[j] + l2[j] / 2 * x) * x + l1[j] * abs(x)
        excess = max(lower[j] - x, x - upper[j], 0.0)

        objective, values = objective + value, values + abs(value)
        complementarity += abs(slope * move + l1[j] * kink)
        tilted = np.copysign(clear, residual) * (x - move)
        tilt, tilts = tilt + tilted, tilts + tilted**2
        residuals += (per_rise * residual) ** 2
        pulled, sizes = pulled + (per_rise * pulls[j]) ** 2, sizes + size**2
        relative = max(relative, clear / max(terms, dual.small * rise))
        largest, farthest = max(largest, per_rise * clear), max(farthest, size)
        steepest = max(steepest, per_rise * abs(pulls[j]))
        users_residual = max(users_residual, abs(residual))
        if excess:
            outside = max(outside, excess / max(abs(x), primal.small * length))
            users_excess = max(users_excess, excess)
    sums = objective, values, complementarity, tilt, tilts, residuals, pulled, sizes
    return sums, (relative, largest, steepest, farthest, outside, users_residual, users_excess)
