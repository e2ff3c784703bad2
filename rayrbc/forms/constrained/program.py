"""A program as its judge and its methods see it. All of this follows from the data alone."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.forms.constrained.hessian import Hessian
from rayrbc.forms.constrained.judge import EPSILON, ProgramJudge
from rayrbc.forms.constrained.magnitudes import NEARBY, OUTLYING, TINY, VANISHING
from rayrbc.forms.constrained.mismatch import reachable
from rayrbc.forms.constrained.part import ProgramPart
from rayrbc.forms.constrained.slacks import Singletons, close_rows, counted_from
from rayrbc.forms.constrained.units import NaturalUnits, natural_units, suggested_scales
from rayrbc.linalg.slabs import ColumnSlabs
from rayrbc.pieces.costs import Costs
from rayrbc.solvers.scaling import equilibrate


@dataclass(frozen=True)
class Program:
    matrix: ColumnSlabs
    singletons: Singletons
    costs: Costs
    origin: Vector
    cold: Vector  # the start, counted from the origin
    rooms: Vector  # in its row's unit, for each slack that has moved the origin and is not remote
    units: NaturalUnits
    judge: ProgramJudge
    hessian: Hessian | None

    @classmethod
    def of(
        cls,
        matrix: ColumnSlabs,
        rhs: Vector,
        given: Costs,
        exact: bool,
        constant: float,
        hessian: Hessian | None,
    ) -> "Program":
        """Unless the rows are `exact`, those that conflict are met in least squares."""
        costs = replace(given, l2=given.l2 + hessian.given.diagonal()) if hessian else given
        width, singletons = matrix.shape[1], Singletons(*matrix.singletons())
        cold = as_vector("The start", costs.prox(np.zeros(width), np.ones(width)))
        reached = matrix.times(cold)
        origin, left = close_rows(singletons, rhs, costs, cold, reached)
        room, scales = abs(rhs - left), equilibrate(matrix, costs.joined, suggested_scales(costs))
        # A row with a column of its own can always be met.
        hard = np.bincount(singletons.rows, minlength=len(rhs)) == 0
        target = left if exact or not hard.any() else reachable(matrix, left, hard, *scales)
        mismatch = None if target is None else float(np.linalg.norm(left - target))
        target = left if target is None else target
        blur = 4 * EPSILON * (room + abs(left - target))
        demands = abs(target - reached)
        if cold.any() or mismatch:
            demands[demands < VANISHING * (abs(left) + matrix.mapped(abs).times(abs(cold)))] = 0
        counted = counted_from(origin, costs).boxed
        units = natural_units(matrix, scales, (demands, room), counted, cold)
        # Were a remote limit reached, it would otherwise excuse every other row.
        is_remote = room > np.maximum(1 / TINY, OUTLYING * units.primal.typical * units.amounts)
        rooms = room * ~is_remote
        extents = np.maximum(demands, rooms)
        tell_a_scale = np.any(extents > units.primal.small / 2 * units.amounts)
        slopes = (abs(costs.gradient(cold) + costs.l2 * cold) + costs.l1) / units.slopes
        judge = ProgramJudge(
            rhs=target,
            amounts=units.amounts,
            prices=units.prices,
            demands=demands / units.amounts if tell_a_scale else np.full(len(rhs), np.inf),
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
        of_slacks = np.zeros(width)
        of_slacks[singletons.columns] = (rooms / units.amounts)[singletons.rows]
        of_slacks *= origin != 0
        return cls(matrix, singletons, given, origin, cold, of_slacks, units, judge, hessian)

    def start_at(self, x: Vector | None) -> Vector:
        """Counted from the origin. Loose rows get their slacks anew, whatever `x` holds there."""
        if x is None:
            return self.cold
        start, usual = x - self.origin, self.units.primal.typical * self.units.lengths
        rows, columns, entries = self.singletons
        if (far := abs(self.origin[columns]) > NEARBY * usual[columns]).any():
            start[columns[far]] = 0.0
            missing = self.judge.rhs - self.matrix.times(start)
            start[columns[far]] = missing[rows[far]] / entries[far]
        return counted_from(self.origin, self.costs).clip(start)

    def part(self, span: slice, start: Vector) -> ProgramPart:
        """All that belongs to some columns, but their matrix."""
        units = self.units
        return ProgramPart(
            span=span,
            given=self.costs.part(span),
            origin=self.origin[span],
            rooms=self.rooms[span],
            start=start[span],
            slacks=self.slacks.within(span),
            scales=units.columns[span],
            units=(units.lengths[span], units.slopes[span]),
            primal=units.primal,
            dual=units.dual,
            hessian=self.hessian and self.hessian.convex[span].T,
        )

    @property
    def only_part(self) -> ProgramPart:
        return self.part(slice(0, len(self.cold)), self.cold)

    @cached_property
    def slacks(self) -> Singletons:
        own = self.singletons
        if self.hessian:
            own = Singletons(*(array[~self.hessian.is_coupled[own.columns]] for array in own))
        return own.cheapest(self.costs)
