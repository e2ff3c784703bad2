"""The units in which a program's entries are even, and the sizes of its data in them."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.forms.constrained.magnitudes import TINY, Magnitudes, Scale
from rayrbc.forms.constrained.subtotals import dual_residual
from rayrbc.linalg.slabs import ColumnSlabs
from rayrbc.pieces.costs import Costs

SPECK_OF_AN_AMOUNT = 1e-11
SPECK_OF_A_COST = 1e-14  # less, since a cost carries the units of both its column and the objective


class NaturalUnits(NamedTuple):
    """Scales that equilibrate the matrix, and in them the size of each row's and column's group.

    In these units a group's primal and dual data are of one size, since one step has to suit all
    groups. `primal` and `dual` are relative to that size, so no group's scale hides another's.
    """

    rows: Vector
    columns: Vector
    row_sizes: Vector
    column_sizes: Vector
    primal: Scale
    dual: Scale
    worths: tuple[float, float]  # the least and the most that a group's objective is usually worth
    ceilings: Vector
    """For each row whose group has a demand such as 1e12, the size of the group's ordinary data.
    Elsewhere infinity."""

    @property
    def lengths(self) -> Vector:
        """The unit of `x`."""
        return self.column_sizes * self.columns

    @property
    def slopes(self) -> Vector:
        """The unit of the gradient."""
        return self.column_sizes / self.columns

    @property
    def amounts(self) -> Vector:
        """The unit of `b`."""
        return self.row_sizes / self.rows

    @property
    def prices(self) -> Vector:
        """The unit of `y`."""
        return self.row_sizes * self.rows


def suggested_scales(costs: Costs) -> Vector:
    """Of the columns, up to one factor, by the kind of data that most of them have. 0 for none."""
    reaches = (np.where(abs(own) < 1 / TINY, abs(own), 0.0) for own in (costs.lower, costs.upper))
    kinds = [(costs.l2, -0.5), (abs(costs.linear) + costs.l1, -1.0), (np.maximum(*reaches), 1.0)]
    numbers, power = max(kinds, key=lambda kind: np.count_nonzero(kind[0]))
    scales, at = np.zeros(len(numbers)), np.flatnonzero(numbers)
    if at.size:  # without rounding errors and placeholders
        found = numbers[at] ** power
        found /= np.partition(found, len(found) // 2)[len(found) // 2]
        scales[at] = np.where((found > TINY) & (found < 1 / TINY), found, 0.0)
    return scales


def natural_units(
    matrix: ColumnSlabs,
    scales: tuple[Vector, Vector],
    sides: tuple[Vector, Vector],
    costs: Costs,
    cold: Vector,
) -> NaturalUnits:
    """`scales` leave a factor open for each group. `sides` are the rows' demands and rooms."""
    (rows, columns), (demands, room) = scales, sides
    count, of_row, of_column = matrix.components(costs.joined)
    gradient = as_vector("The gradient at the start", costs.gradient(cold) + costs.l2 * cold)
    drives = dual_residual(cold, gradient, 1.0, (costs.l1, costs.lower, costs.upper)) != 0
    curvature = costs.l2 + costs.lipschitz()
    to_rest = gradient * drives / np.where(curvature > 0, curvature, np.inf)
    distances, inverse = (costs.lower - cold, costs.upper - cold, to_rest), 1 / columns
    amounts = Magnitudes.of(
        (demands, rows, of_row, True),
        (room, rows, of_row, False),
        *((distance, inverse, of_column, False) for distance in distances),
    )
    primal = amounts.telling(count, SPECK_OF_AN_AMOUNT)
    primal_means = primal.means(count)
    moves = columns * np.where(np.isnan(primal_means), 1.0, primal_means)[of_column]
    rises = curvature * moves * np.isfinite(primal_means)[of_column]
    limits = (costs.l1, rises, _slopes_of_maps(costs, cold, moves))
    dual = Magnitudes.of(
        (gradient, columns, of_column, drives),
        *((slope, columns, of_column, False) for slope in limits),
    ).telling(count, SPECK_OF_A_COST)
    dual_means = dual.means(count)
    sizes = np.sqrt(primal_means * dual_means)
    if (is_open := np.isnan(sizes)).any():
        sizes[is_open] = np.nanmedian(sizes) if np.isfinite(sizes).any() else 1.0
    factors = np.where(np.isnan(primal_means), sizes / dual_means, primal_means / sizes)
    factors[np.isnan(factors)] = 1.0
    scale = Scale.of(primal.sizes / primal_means[primal.groups])
    others = amounts.ordinary().telling(count, SPECK_OF_AN_AMOUNT)
    ceilings = np.where(primal.dwarf(others, count), others.means(count) / primal_means, np.inf)
    least = float(ceilings.min())
    scale = Scale(min(scale.small, least), min(scale.typical, least), scale.whole)
    if np.any(primal.given < TINY):  # such as a bound of 1e-9 for "positive": expect longer moves
        whole = Scale.of(others.sizes / primal_means[others.groups]).whole
        scale = scale._replace(whole=max(scale.whole, whole))
    return NaturalUnits(
        rows / factors[of_row],
        columns * factors[of_column],
        sizes[of_row],
        sizes[of_column],
        scale,
        Scale.of(dual.sizes / dual_means[dual.groups]),
        (float(sizes.min() ** 2), float(sizes.max() ** 2)),
        ceilings[of_row],
    )


def _slopes_of_maps(costs: Costs, cold: Vector, moves: Vector) -> Vector:
    """How steep each proximal map's function is, a usual move away. A constraint is flat."""
    slopes = np.zeros(len(cold))
    for span, prox in costs.maps:
        inside = np.array(prox(cold[span] + moves[span], 1e-30))
        for step in np.logspace(-24, 24, 17).tolist():
            shift = abs(prox(inside.copy(), step) - inside).max()
            if shift > 1e-5 * max(abs(inside).max(), moves[span.start]):
                slopes[span] = shift / step
                break
    return slopes
