"""The judge's loops over columns and over rows."""

import numpy as np
from numba import prange, uint64
from numba.extending import register_jitable

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.linalg.compiling import compiled, part_of, threaded

ROUNDING = 2e-15  # of the terms that cancel in a sum
ABOVE_THE_MEAN = 10.0  # of the ordinary data, for the terms of a row beside a placeholder
FAINTEST_ROW = 1e-4  # of the largest data in use: the least that a row's terms count for
SPECK = 1e-10  # of those data: a violation this small is measured against them alone
SUMS, PEAKS = 8, 7  # that a subtotal holds


@register_jitable
def dual_residual(x: Array, slope: Array, step: Array, costs: tuple[Array, ...]) -> Array:
    """`(x - prox(x - step·slope))/step` for `l1` and the bounds, with no cancellation."""
    l1, lower, upper = costs
    free = np.minimum(np.maximum(x / step, slope - l1), slope + l1)
    return np.minimum(np.maximum(free, (x - upper) / step), (x - lower) / step)


@threaded
def add_up_columns(
    parts: int,
    point: tuple[Vector, Vector, Vector, Vector],
    costs: tuple[Vector, ...],
    opaque: tuple[Vector, Vector],
    units: tuple[Vector, Vector],
    primal: Scale,
    dual: Scale,
    subtotals: Vector,
) -> None:
    """For each stretch of columns, a row of `subtotals` gets the first `Sums` and the `Peaks`.

    The point is `x`, the gradient, `Aᵀy` and `|A|ᵀ|y|`, and the units are those of the first two.
    `opaque` is empty for plain costs. Else it has the `lipschitz` constants, and the dual
    residuals under proximal maps, with infinity elsewhere.
    """
    for stretch in prange(len(subtotals)):
        _add_up(stretch, point, costs, opaque, units, primal, dual, subtotals)


@compiled
def _add_up(
    stretch: int,
    point: tuple[Vector, Vector, Vector, Vector],
    costs: tuple[Vector, ...],
    opaque: tuple[Vector, Vector],
    units: tuple[Vector, Vector],
    primal: Scale,
    dual: Scale,
    subtotals: Vector,
) -> None:
    xs, gradients, pulls, pull_terms = point
    linear, l1, l2, lower, upper = costs
    lipschitz, of_maps = opaque
    plain_objective = plain_terms = complementarity = tilt = squared_tilts = 0.0
    squared_residual = squared_pull = squared_size = 0.0
    relative_residual = top_residual = top_pull = top_size = relative_excess = 0.0
    users_residual = users_excess = 0.0
    first, stop = part_of(0, len(xs), stretch, len(subtotals))
    for j in range(uint64(first), uint64(stop)):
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
        tilted = np.copysign(clear, residual) * (x - move)

        plain_objective += value
        plain_terms += abs(value)
        complementarity += abs(slope * move + l1[j] * kink)
        tilt += tilted
        squared_tilts += tilted**2
        squared_residual += (per_rise * residual) ** 2
        squared_pull += (per_rise * pulls[j]) ** 2
        squared_size += size**2
        relative_residual = max(relative_residual, clear / max(terms, dual.small * rise))
        top_residual = max(top_residual, per_rise * clear)
        top_pull, top_size = max(top_pull, per_rise * abs(pulls[j])), max(top_size, size)
        users_residual = max(users_residual, abs(residual))
        if excess:
            relative_excess = max(relative_excess, excess / max(abs(x), primal.typical * length))
            users_excess = max(users_excess, excess)
    row = subtotals[stretch]
    row[:5] = plain_objective, plain_terms, complementarity, tilt, squared_tilts
    row[5:SUMS] = squared_residual, squared_pull, squared_size
    row[SUMS : SUMS + 5] = relative_residual, top_residual, top_pull, top_size, relative_excess
    row[SUMS + 5 :] = users_residual, users_excess


@compiled
def tally_rows(
    point: tuple[Vector, Vector, Vector], rows: tuple[Vector, ...], small: float, large: float
) -> tuple[float, float, float, float]:
    """`RowErrors`, from `Ax`, `|A||x|` and `y`, and the `ProgramJudge`'s vectors.

    The demands that are in use may raise `large`.
    """
    (product, terms, y), (rhs, amounts, demands, ceilings, blurs) = point, rows
    for i in range(len(rhs)):
        large = max(large, min(demands[i], (terms[i] + abs(rhs[i])) / amounts[i]))
    small = max(small, FAINTEST_ROW * large)
    relative = worth = squared_worths = squares = 0.0
    for i in range(len(rhs)):
        residual, own, amount = product[i] - rhs[i], terms[i] + abs(rhs[i]), amounts[i]
        usual, least = min(large, ceilings[i]) * amount, min(small, ceilings[i]) * amount
        clear = max(abs(residual) - blurs[i] - ROUNDING * (own + usual), 0.0)
        # A row that is nearer to the ordinary data than to a placeholder has no share in that.
        if ceilings[i] < large and own < np.sqrt(ceilings[i] * large) * amount:
            own = min(own, abs(rhs[i]) + ABOVE_THE_MEAN * usual)
        relative = max(
            relative, clear / (large * amount), (clear - SPECK * usual) / max(own, least)
        )
        priced = y[i] * np.copysign(clear, residual)
        worth, squared_worths = worth + priced, squared_worths + priced**2
        squares += (residual / amount) ** 2
    return relative, max(abs(worth), np.sqrt(squared_worths)), np.sqrt(squares), large
