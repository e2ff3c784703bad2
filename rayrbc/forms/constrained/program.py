"""A program as its judge and its methods see it. All of this follows from the data alone."""

from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Device, Matrix, Vector
from rayrbc.forms.constrained.judge import EPSILON, Judge
from rayrbc.forms.constrained.magnitudes import NEARBY
from rayrbc.forms.constrained.part import Part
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
            demands[demands < 1e-13 * (abs(left) + abs(matrix) @ abs(cold))] = 0
        units = natural_units(matrix, scales, (demands, room), counted_from(origin, costs), cold)
        data = np.maximum(demands, room) / units.amounts
        slopes = (abs(costs.gradient(cold) + costs.l2 * cold) + costs.l1) / units.slopes
        judge = Judge(
            target,
            units.amounts,
            units.prices,
            data * (data.max() >= units.primal.small / 2),
            blur,
            units.primal,
            units.dual,
            units.worths,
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

    def part(self, span: slice) -> Part:
        whole, units = span.stop - span.start == len(self.origin), self.units
        matrix, own = (
            self.matrix if whole else self.matrix[:, span],
            (units.lengths[span], units.slopes[span]),
        )
        return Part(matrix, self.costs.part(span), self.origin[span], own, units.primal, units.dual)


class AllColumns:
    """The whole program as one part in this process."""

    def __init__(self, program: Program) -> None:
        self.part = program.part(slice(0, len(program.origin))).load(Device())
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
