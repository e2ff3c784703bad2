"""A program as its judge and its methods see it. All of this follows from the data alone."""

from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Device, Matrix, Vector
from rayrbc.forms.constrained.judge import EPSILON, Judge
from rayrbc.forms.constrained.magnitudes import NEARBY, OUTLYING, TINY, VANISHING
from rayrbc.forms.constrained.part import Part
from rayrbc.forms.constrained.reach import Reach
from rayrbc.forms.constrained.slacks import close_rows, counted_from, lone_entries
from rayrbc.forms.constrained.survey import Survey
from rayrbc.forms.constrained.units import Units, natural_units
from rayrbc.linalg.mismatch import reachable
from rayrbc.linalg.scaling import equilibrate
from rayrbc.pieces.costs import Costs


@dataclass(frozen=True)
class Program:
    matrix: Matrix
    costs: Costs
    origin: Vector
    cold: Vector  # the start, counted from the origin
    units: Units
    judge: Judge

    @classmethod
    def of(cls, matrix: Matrix, rhs: Vector, costs: Costs, cold: Vector) -> "Program":
        origin, left = close_rows(matrix, rhs, costs, cold)
        room, reached = abs(rhs - left), matrix @ cold
        scales = equilibrate(matrix, [span for span, _ in costs.maps])
        target = _reachable(matrix, left, scales)
        mismatch = None if target is None else float(np.linalg.norm(left - target))
        target = left if target is None else target
        blur = 4 * EPSILON * (room + abs(left - target))
        demands = abs(target - reached)
        if cold.any() or mismatch:
            demands[demands < VANISHING * (abs(left) + abs(matrix) @ abs(cold))] = 0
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
            blur=blur,
            primal=units.primal,
            dual=units.dual,
            worths=units.worths,
            largest_demand=float(np.max(demands / units.amounts)),
            largest_cost=float(slopes.max()),
            mismatch=mismatch,
            plain=costs.plain,
            width=len(cold),
        )
        return cls(matrix, costs, origin, cold, units, judge)

    def start_at(self, x: Vector) -> Vector:
        """Counted from the origin. Loose rows get their slacks anew, whatever `x` holds there."""
        start, usual = x - self.origin, self.units.primal.typical * self.units.lengths
        if (far := np.flatnonzero(abs(self.origin) > NEARBY * usual)).size:
            start[far], slacks = 0.0, self.matrix[:, far]
            missing = self.judge.rhs - self.matrix @ start
            start[far] = slacks.T @ missing / (slacks * slacks).sum(axis=0)
        return counted_from(self.origin, self.costs).clip(start)

    def part(self, span: slice) -> tuple[Reach, Part]:
        (reach, matrix), units = Reach.of(self.matrix, span), self.units
        own = units.lengths[span], units.slopes[span]
        costs = self.costs.part(span)
        return reach, Part(matrix, costs, self.origin[span], own, units.primal, units.dual)


class AllColumns:
    """The whole program as one part in this process."""

    def __init__(self, program: Program) -> None:
        self.part = program.part(slice(0, len(program.origin)))[1].load(Device())
        self.lowest, self.along = self.part.lowest, self.part.along

    def survey(self, x: Vector, y: Vector) -> Survey:
        return self.part.survey(self.part.from_user(x), y)


def _reachable(matrix: Matrix, rhs: Vector, scales: tuple[Vector, Vector]) -> Vector | None:
    """A row with a column of its own can always be met, so only the others are projected."""
    (rows, columns), target = scales, rhs.copy()
    hard = np.setdiff1d(np.arange(len(rhs)), lone_entries(matrix)[0])
    if hard.size:
        part = matrix if hard.size == len(rhs) else matrix[hard]
        if (projected := reachable(part, rhs[hard], rows[hard], columns)) is None:
            return None
        target[hard] = projected
    return target
