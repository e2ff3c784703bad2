"""What each column and each row adds to the judge's figures, and the sums and peaks of that.

The host adds up in compiled loops, and a device with a kernel and its reductions.
"""

from inspect import unwrap
from typing import Any, TypeAlias

import numpy as np
from numba import prange, uint64
from numba.extending import register_jitable

from rayrbc.core.arrays import Array, Vector, like, namespace, read_only
from rayrbc.linalg.comparisons import either, larger, smaller
from rayrbc.linalg.compiling import compiled, inlined, part_of, threaded
from rayrbc.linalg.fused import fused

Arrays: TypeAlias = tuple[Array, ...]
ROUNDING = 2e-15  # of the terms that cancel in a sum
ABOVE_THE_MEAN = 10.0  # of the ordinary data, for the terms of a row beside a placeholder
FAINTEST_ROW = 1e-4  # of the largest data in use: the least that a row's terms count for
SPECK = 1e-10  # of those data: a violation this small is measured against them alone
SUMS, PEAKS = 8, 7  # that a subtotal holds
STRETCH = 8192  # columns, which one thread adds up
STRETCHES = 4  # on a device, which holds all the terms of one
NO_FUNCTIONS = np.empty(0), np.empty(0)


@register_jitable
def dual_residual(x: Array, slope: Array, step: Array, costs: Arrays) -> Array:
    """`(x - prox(x - step·slope))/step` for `l1` and the bounds, with no cancellation."""
    l1, lower, upper = costs
    free = smaller(larger(x / step, slope - l1), slope + l1)
    return smaller(larger(free, (x - upper) / step), (x - lower) / step)


def tally_columns(
    columns: Arrays, opaque: Arrays | None, scales: tuple[float, float, float], threads: int
) -> tuple[Any, ...]:
    """The first `Sums` and the first `Peaks`, on the device of the vectors.

    `columns` are `x`, the gradient, `Aᵀy`, `|A|ᵀ|y|`, the costs' five terms, and the units of the
    first two. `opaque` has the `lipschitz` constants, and the dual residuals under proximal maps
    with infinity elsewhere. `scales` are the typical primal, and the small and typical dual data.
    """
    x = columns[0]
    if not isinstance(x, np.ndarray) or (x.size and _add_up_columns.is_spared(100 * x.size, 500)):
        xp, width, rows = namespace(x), x.shape[0], []
        for first in range(0, width, step := -(-width // STRETCHES)):
            own = [v[first : min(first + step, width)] for v in (*columns, *(opaque or ()))]
            rows.append(_subtotal(*own, *(() if opaque else (0.0, like(np.inf, x))), *scales))
        sums, peaks = xp.sum(table := xp.stack(rows), axis=0), xp.max(table, axis=0)
        return tuple((sums if at < SUMS else peaks)[at] for at in range(SUMS + PEAKS))
    subtotals = np.empty((-(-len(x) // STRETCH), SUMS + PEAKS))
    given = tuple(map(read_only, columns)), opaque or NO_FUNCTIONS, scales
    _add_up_columns(min(threads, len(subtotals)), *given, subtotals)
    return *subtotals[:, :SUMS].sum(axis=0).tolist(), *subtotals[:, SUMS:].max(axis=0).tolist()


def tally_rows(
    rows: Arrays, demands: Array, scales: tuple[float, float], large: Array
) -> tuple[Any, ...]:
    """The largest violation, the sums of the priced ones, of their squares and of the squared
    residuals, and `large`, which the demands that are in use may raise.

    `rows` are `Ax`, `|A||x|`, `y`, and the judge's `rhs`, `amounts`, `ceilings` and `blur`.
    `scales` are the small primal data, and the least worth of a group over the largest.
    """
    is_here = isinstance(demands, np.ndarray)
    if is_here and not (demands.size and _add_up_rows.is_spared(50 * demands.size, 50)):
        return tuple(_add_up_rows(tuple(map(read_only, rows)), read_only(demands), scales, large))
    xp = namespace(demands)
    large = larger(xp.max(_demand_in_use(demands, rows[1], rows[3], rows[4])), large)
    relative, *others = _row_terms(*rows, *scales, large)
    return xp.max(relative), *map(xp.sum, others), large


def _subtotal(*columns: Array) -> Array:
    xp, found = namespace(columns[0]), _column_terms(*columns)
    return xp.stack([*map(xp.sum, found[:SUMS]), *map(xp.max, found[SUMS:])])


@fused
def _column_terms(*column: Array) -> Arrays:
    x, gradient, pull, pull_terms, linear, l1, l2, lower, upper, length, rise = column[:11]
    lipschitz, of_map, usual_move, small_slope, usual_slope = column[11:]
    size, per_rise = abs(x) / length, 1 / rise
    step = usual_move / usual_slope * length * per_rise
    slope = gradient + l2 * x + pull
    terms = pull_terms + abs(gradient) + l1 + l2 * abs(x)
    blur = ROUNDING * (terms + usual_slope * rise + lipschitz * abs(x))
    is_plain = of_map == np.inf
    residual = either(is_plain, dual_residual(x, slope, step, (l1, lower, upper)), of_map)
    # A huge `x` may have rounded a proximal map's residual away.
    blur = either(is_plain, blur, blur - ROUNDING / 10 * abs(x) / step)
    clear, move = larger(abs(residual) - blur, 0.0), step * residual
    kink = either(x * (x - move) > 0, either(x > 0, move, -move), abs(x) - abs(x - move))
    value = (linear + l2 / 2 * x) * x + l1 * abs(x)
    excess = larger(larger(lower - x, x - upper), 0.0)
    tilted = either(residual < 0, -clear, clear) * (x - move)
    return (
        value,
        abs(value),
        abs(slope * move + l1 * kink),
        tilted,
        tilted**2,
        (per_rise * residual) ** 2,
        (per_rise * pull) ** 2,
        size**2,
        clear / larger(terms, small_slope * rise),
        per_rise * clear,
        per_rise * abs(pull),
        size,
        excess / larger(abs(x), usual_move * length),
        abs(residual),
        excess,
    )


@fused
def _demand_in_use(demand: Array, terms: Array, rhs: Array, amount: Array) -> Array:
    return smaller(demand, (terms + abs(rhs)) / amount)


@fused
def _row_terms(*row: Array) -> Arrays:
    product, terms, y, rhs, amount, ceiling, blur, small, even, large = row
    residual, own = product - rhs, terms + abs(rhs)
    usual = smaller(large, ceiling) * amount
    least = smaller(larger(small, FAINTEST_ROW * large), ceiling) * amount
    clear = larger(abs(residual) - blur - ROUNDING * (own + usual), 0.0)
    # The rounding of one group's large data must not outweigh another group's objective.
    real = larger(abs(residual) - blur - ROUNDING * (own + even * usual), 0.0)
    # A row that is nearer to the ordinary data than to a placeholder has no share in that.
    is_ordinary = (ceiling < large) & ((own / amount) ** 2 < ceiling * large)
    own = either(is_ordinary, smaller(own, abs(rhs) + ABOVE_THE_MEAN * usual), own)
    relative = larger(clear / (large * amount), (clear - SPECK * usual) / larger(own, least))
    priced = y * either(residual < 0, -real, real)
    return relative, priced, priced**2, (residual / amount) ** 2


_of_column, _of_demand, _of_row = (
    inlined(unwrap(function)) for function in (_column_terms, _demand_in_use, _row_terms)
)


@threaded
def _add_up_columns(
    parts: int, columns: Arrays, opaque: Arrays, scales: tuple[float, ...], subtotals: Vector
) -> None:
    for stretch in prange(len(subtotals)):
        _add_up_stretch(stretch, columns, opaque, scales, subtotals)


@compiled
def _add_up_stretch(
    stretch: int, columns: Arrays, opaque: Arrays, scales: tuple[float, ...], subtotals: Vector
) -> None:
    x, gradient, pull, pull_terms, linear, l1, l2, lower, upper, length, rise = columns
    (lipschitz, of_maps), found = opaque, np.zeros(SUMS + PEAKS)
    first, stop = part_of(0, len(x), stretch, len(subtotals))
    for j in range(uint64(first), uint64(stop)):
        point = x[j], gradient[j], pull[j], pull_terms[j]
        data = linear[j], l1[j], l2[j], lower[j], upper[j], length[j], rise[j]
        functions = (lipschitz[j], of_maps[j]) if len(of_maps) else (0.0, np.inf)
        terms = _of_column(*(point + data + functions + scales))
        for at in range(SUMS):
            found[at] += terms[at]
        for at in range(SUMS, SUMS + PEAKS):
            found[at] = max(found[at], terms[at])
    subtotals[stretch] = found


@compiled
def _add_up_rows(
    rows: Arrays, demands: Vector, scales: tuple[float, float], large: float
) -> tuple[float, ...]:
    product, terms, y, rhs, amounts, ceilings, blurs = rows
    small, even = scales
    for i in range(len(rhs)):
        large = max(large, _of_demand(demands[i], terms[i], rhs[i], amounts[i]))
    relative = worth = squared_worths = squares = 0.0
    for i in range(len(rhs)):
        row = product[i], terms[i], y[i], rhs[i], amounts[i], ceilings[i], blurs[i]
        found = _of_row(*(row + (small, even, large)))  # noqa: RUF005
        relative, worth = max(relative, found[0]), worth + found[1]
        squared_worths, squares = squared_worths + found[2], squares + found[3]
    return relative, worth, squared_worths, squares, large
