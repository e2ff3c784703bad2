"""PDHG on a program, which hands over to an interior-point method once that looks cheaper.

All costs are counted in entries of a pass, and never by the clock.
"""

import math
from collections import deque
from dataclasses import replace

from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.constrained.endings import AssessedPair, ProgramEnding
from rayrbc.forms.constrained.exact_rays import is_exact
from rayrbc.forms.constrained.held import HeldProgram
from rayrbc.forms.constrained.judge import EPSILON
from rayrbc.forms.constrained.pdhg import REVIEW_OVERHEAD, SHORTEST_STRETCH, ProgramIteration
from rayrbc.linalg.saddle import FactorSize
from rayrbc.linalg.sharded import whole
from rayrbc.protocol import Measurement, Solution
from rayrbc.solvers.interior_cones import ConeInteriorPoint
from rayrbc.solvers.interior_point import PATIENCE, InteriorPoint

MOST_ENTRIES, LARGEST_FACTOR = 1e7, 1e8  # that every worker may have to hold
ENTRIES_A_ROUND = 2e4  # a larger matrix is gathered later, since the rounds may do without it
SET_UP_PASSES, SET_UP_OVERHEAD = 150, 5e6
USUAL_STEPS, SOLVES = 20, 10  # of the interior-point method, and a step's passes over the factor
LEAST_AHEAD, MOST_AHEAD = 0.25, 8.0  # times the work so far
FINE = 1e-7  # of the data: rounding that is harmless at any tolerance
# With cones the path is longer and its steps cost more, while the rounds often gain pace.
AHEAD_OF_CONES, CONE_OVERHEAD, CONE_STEPS = 2.0, 3e7, 2.0
RUN_OFF = 100.0  # times the point or the prices of the rounds
MARGIN = 10.0  # on the tolerance, which takes about one more step


class InteriorPointIteration(ProgramIteration):
    """Nothing of the interior-point method outlasts a review, but for the point that it found."""

    saved = ProgramIteration.saved | keys("price", "steps")
    price = 0.0  # the least that the method is known to cost
    steps = 0  # that it has taken

    def review(self) -> Measurement:
        found, program = super().review(), self.program
        rounds = self.solver.restarts.reviews
        if found.verdict not in (None, "stalled") or found.residual <= self.setup.tol:
            return found
        if program.entries > min(MOST_ENTRIES, ENTRIES_A_ROUND * rounds):
            return found
        budget = self._work_ahead(rounds, found.residual)
        return (self.price < budget and self._try(budget, found)) or found

    def solution(self) -> Solution:
        found = super().solution()
        return replace(found, summary=found.summary | {"interior_point_steps": self.steps})

    def _work_ahead(self, rounds: int, error: float) -> float:
        """If PDHG goes on gaining digits at its pace so far."""
        program = self.program
        a_pass = program.entries + 3 * (program.height + program.judge.width)
        spent = (rounds + SET_UP_PASSES) * a_pass + SET_UP_OVERHEAD
        spent += rounds / SHORTEST_STRETCH * REVIEW_OVERHEAD
        gained, wanted = -math.log(min(error, 0.5)), -math.log(self.setup.tol or 1e-16)
        ahead = max(wanted / gained - 1, LEAST_AHEAD)
        if program.watch.has_cones:
            return (spent * min(ahead, AHEAD_OF_CONES) - CONE_OVERHEAD) / CONE_STEPS
        return spent * min(ahead, MOST_AHEAD)

    def _try(self, budget: float, found: Measurement) -> Measurement | None:
        held = HeldProgram(self.program)
        self.price = math.inf
        if not held.columns.size:
            return None
        method = (
            ConeInteriorPoint(held.even, held.cones) if held.cones else InteriorPoint(held.even)
        )
        size = method.saddle.size_if_dense()
        if _cost(size) > budget or size.entries > LARGEST_FACTOR:
            size = method.saddle.size_at_most()
        if size.entries > LARGEST_FACTOR:
            return None
        if size.work > budget:  # one factorisation will tell the true size
            self.price = size.work
        elif method.begin():
            cost, first = _cost(method.saddle.size()), self.steps
            self.price = cost if cost >= budget else math.inf
            better = self._follow(method, held, budget, found) if cost < budget else None
            spend((1 + self.steps - first) * cost / USUAL_STEPS / max(2 * self.program.entries, 1))
            return better
        return None

    def _follow(
        self, method: InteriorPoint, held: HeldProgram, budget: float, found: Measurement
    ) -> Measurement | None:
        program, tol, farthest = self.program, self.setup.tol, self._farthest()
        best, least, last = None, found.residual, deque[AssessedPair](maxlen=PATIENCE)
        for x, y in method.path():
            self.steps += 1
            last.append(point := program.assess(*held.pair(x, y)))
            if gains := (error := max(point.errors)) < least and point.size < farthest:
                best, least = point, error
            if least <= tol / MARGIN or (least <= tol and not gains):
                break
        if least <= tol:
            self.price = 4 * budget  # for a run that is resumed with a smaller tolerance
        elif ending := self._proof(last, held):
            return program.measurement(program.assess(*self._point()), ending)
        if not best or (least > tol and not self._is_a_better_start(best)):
            return None
        self.move_to(best.x, best.y)
        return self.measure()

    def _farthest(self) -> float:
        """The path ends amid the solutions, which may be so far out that rounding hides the data.

        The judge excuses rounding, so it is given no larger point than this.
        """
        judge = self.program.judge
        ordinary = float(judge.device.xp.min(judge.ceilings))
        data = min(ordinary, max(judge.largest_demand, judge.primal.typical))
        return data * max(self.setup.tol, FINE) / EPSILON

    def _is_a_better_start(self, point: AssessedPair) -> bool:
        """The path runs off where cones leave no interior, or where a Hessian is flat.

        Rounds would only crawl back.
        """
        own, judge = self.program.assess(*self._point()), self.program.judge
        prices = [float(judge.device.xp.max(abs(one.y) / judge.prices)) for one in (point, own)]
        has_run_off = prices[0] > RUN_OFF * max(prices[1], judge.dual.typical)
        has_run_off |= point.size > RUN_OFF * max(own.size, judge.primal.typical)
        may_run_off = self.program.watch.has_cones or self.program.is_coupled
        return point.merit <= own.merit and not (may_run_off and has_run_off)

    def _proof(self, last: deque[AssessedPair], held: HeldProgram) -> ProgramEnding | None:
        """Only at the path's end, since on its way to a far solution it looks like a ray."""
        watch, weights = self.program.watch, whole(self.solver.dual_steps)
        for point in last:
            if (ending := watch.proof(point, weights)) and is_exact(held, watch.rays):
                return ending
        watch.rays = {}
        return None


def _cost(size: FactorSize) -> float:
    return USUAL_STEPS * (size.work + SOLVES * size.entries)
