"""A program as its judge and its methods see it. All of this follows from the data alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from rayrbc.core.arrays import Device, Matrix, Vector, as_vector
from rayrbc.forms.constrained.judge import EPSILON, Judge
from rayrbc.forms.constrained.magnitudes import NEARBY, OUTLYING, TINY, VANISHING
from rayrbc.forms.constrained.part import Part
from rayrbc.forms.constrained.reach import Reach
from rayrbc.forms.constrained.slacks import Lone, close_rows, counted_from
from rayrbc.forms.constrained.survey import Survey
from rayrbc.forms.constrained.units import Units, natural_units
from rayrbc.linalg.mismatch import reachable
from rayrbc.linalg.scaling import equilibrate
from rayrbc.linalg.slabs import magnitudes
from rayrbc.linalg.spread import Spread
from rayrbc.pieces.costs import Costs


@dataclass(frozen=True)
class Program:
    matrix: Spread
    lone: Lone
    costs: Costs
    origin: Vector
    cold: Vector  # the start, counted from the origin
    units: Units
    judge: Judge

    @classmethod
    def of(
        cls, matrix: Spread, rhs: Vector, costs: Costs, exact: bool, constant: float
    ) -> "Program":
        """Unless the rows are `exact`, those that conflict are met in least squares."""
        width, lone = matrix.shape[1], matrix.lone_entries()
        cold = as_vector("The start", costs.prox(np.zeros(width), np.ones(width)))
        reached = matrix.times(cold)
        origin, left = close_rows(lone, rhs, costs, cold, reached)
        room, scales = abs(rhs - left), equilibrate(matrix, [span for span, _ in costs.maps])
        # A row with a column of its own can always be met.
        hard = np.bincount(lone[0], minlength=len(rhs)) == 0
        target = left if exact or not hard.any() else reachable(matrix, left, hard, *scales)
        mismatch = None if target is None else float(np.linalg.norm(left - target))
        target = left if target is None else target
        blur = 4 * EPSILON * (room + abs(left - target))
        demands = abs(target - reached)
        if cold.any() or mismatch:
            demands[demands < VANISHING * (abs(left) + matrix.times(abs(cold), magnitudes))] = 0
        units = natural_units(matrix, scales, (demands, room), counted_from(origin, costs), cold)
        # Were a remote limit reached, it would otherwise excuse every other row.
        is_remote = room > np.maximum(1 / TINY, OUTLYING * units.primal.typical * units.amounts)
        extents = np.maximum(demands, room * ~is_remote)
        tell_a_scale = extents.max() > TINY and np.any(
            extents > units.primal.small / 2 * units.amounts
        )
        slopes = (abs(costs.gradient(cold) + costs.l2 * cold) + costs.l1) / units.slopes
        judge = Judge(
            rhs=target,
            amounts=units.amounts,
            prices=units.prices,
            extents=extents / units.amounts if tell_a_scale else np.full(len(rhs), np.inf),
            ceilings=units.ceilings,
            blur=blur,
            primal=units.primal,
            dual=units.dual,
            worths=units.worths,
            largest_demand=float(np.max(demands / units.amounts)),
            largest_cost=float(slopes.max()),
            mismatch=mismatch,
            exact=exact,
            constant=constant,
            plain=costs.plain,
            width=len(cold),
        )
        return cls(matrix, lone, costs, origin, cold, units, judge)

    def start_at(self, x: Vector | None) -> Vector:
        """Counted from the origin. Loose rows get their slacks anew, whatever `x` holds there."""
        if x is None:
            return self.cold
        start, usual = x - self.origin, self.units.primal.typical * self.units.lengths
        rows, columns, entries = self.lone
        if (far := abs(self.origin[columns]) > NEARBY * usual[columns]).any():
            start[columns[far]] = 0.0
            missing = self.judge.rhs - self.matrix.times(start)
            start[columns[far]] = missing[rows[far]] / entries[far]
        return counted_from(self.origin, self.costs).clip(start)

    def part(self, span: slice) -> tuple[Reach, Part]:
        """Of a matrix that is held here."""
        whole = self.matrix.held
        alone = span.stop - span.start == whole.shape[1]
        reach, matrix = Reach.of(whole if alone else whole[:, span], span, alone)
        return reach, self.part_around(span)(matrix)

    def part_around(self, span: slice) -> Callable[[Matrix], Part]:
        """What the holder of some columns needs to make a part of them."""
        units = self.units
        return partial(
            Part,
            given=self.costs.part(span),
            origin=self.origin[span],
            units=(units.lengths[span], units.slopes[span]),
            primal=units.primal,
            dual=units.dual,
        )


class AllColumns:
    """The whole program as one part in this process."""

    def __init__(self, program: Program) -> None:
        self.part = program.part(slice(0, len(program.origin)))[1].load(Device())
        self.lowest, self.along = self.part.lowest, self.part.along

    def survey(self, x: Vector, y: Vector) -> Survey:
        return self.part.survey(self.part.from_user(x), y)
