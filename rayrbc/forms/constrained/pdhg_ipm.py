"""PDHG on a program, which hands over to an interior-point method once that looks cheaper.

All costs are counted in entries of a pass, and never by the clock.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import TypeAlias

from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.constrained.endings import AssessedPair, ProgramEnding
from rayrbc.forms.constrained.held_path import USUAL_STEPS, HeldPath
from rayrbc.forms.constrained.judge import CANCELLED, EPSILON
from rayrbc.forms.constrained.pdhg import REVIEW_OVERHEAD, SHORTEST_STRETCH, ProgramIteration
from rayrbc.linalg.sharded import whole
from rayrbc.protocol import Measurement, Solution
from rayrbc.solvers.interior_point import PATIENCE

Steps: TypeAlias = Generator[None, None, Measurement | None]  # it pauses after each
MOST_ENTRIES = 1e7  # that one worker may have to hold
A_REVIEW, STEP_PASSES = 1e8, 50  # the most work of a review's steps; a step's beside its factors
ENTRIES_A_ROUND = 2e4  # a larger matrix is gathered later, since the rounds may do without it
SET_UP_PASSES, SET_UP_OVERHEAD = 150, 5e6
LEAST_AHEAD, MOST_AHEAD = 0.25, 8.0  # times the work so far
FINE = 1e-7  # of the data: rounding that is harmless at any tolerance
# With cones the path is longer and its steps cost more, while the rounds often gain pace.
AHEAD_OF_CONES, CONE_OVERHEAD, CONE_STEPS = 2.0, 3e7, 2.0
RUN_OFF = 100.0  # times the point or the prices of the rounds
NEARLY_SOLVED = 1e-6  # an error after which no ray is sought
MARGIN = 10.0  # on the tolerance, which takes about one more step


class InteriorPointIteration(ProgramIteration):
    """The rounds rest during a hand-over, which is spread over reviews so that a run can stop.

    The path depends on the program alone, so a run that is resumed on it begins it again.
    """

    saved = ProgramIteration.saved | keys("price", "steps", "budget")
    price = 0.0  # the least that the method is known to cost
    steps = 0  # that it has taken
    budget = 0.0  # of the hand-over that is under way
    _a_step = 0.0  # what its factors cost
    _hand_over: Steps | None = None

    def resumed(self) -> None:
        self._hand_over = None

    def rounds_until_review(self, iteration: int) -> int:
        return 0 if self.budget else super().rounds_until_review(iteration)

    def review(self) -> Measurement:
        found = self.measure() if self.budget else super().review()
        self.budget = self.budget or self._budget(found)
        if not self.budget:
            return found
        self._hand_over, spent = self._hand_over or self._try(found), 0.0
        try:
            while spent < A_REVIEW:
                next(self._hand_over)
                spent += self._a_step + STEP_PASSES * self._a_pass()
        except StopIteration as end:
            self._hand_over, self.budget = None, 0.0
            return end.value or found
        return replace(found, verdict=None)

    def solution(self) -> Solution:
        found = super().solution()
        return replace(found, summary=found.summary | {"interior_point_steps": self.steps})

    def _budget(self, found: Measurement) -> float:
        """What a hand-over may cost now, or 0 if none is due."""
        program, rounds = self.program, self.solver.restarts.reviews
        if found.verdict not in (None, "stalled") or found.residual <= self.setup.tol:
            return 0.0
        if program.is_a_file or program.entries > min(MOST_ENTRIES, ENTRIES_A_ROUND * rounds):
            return 0.0
        budget = self._work_ahead(rounds, found.residual)
        return budget if self.price < budget else 0.0

    def _work_ahead(self, rounds: int, error: float) -> float:
        """If PDHG goes on gaining digits at its pace so far."""
        program = self.program
        spent = (rounds + SET_UP_PASSES) * self._a_pass() + SET_UP_OVERHEAD
        spent += rounds / SHORTEST_STRETCH * REVIEW_OVERHEAD
        gained, wanted = -math.log(min(error, 0.5)), -math.log(self.setup.tol or 1e-16)
        ahead = max(wanted / gained - 1, LEAST_AHEAD)
        if program.watch.has_cones:
            return (spent * min(ahead, AHEAD_OF_CONES) - CONE_OVERHEAD) / CONE_STEPS
        return spent * min(ahead, MOST_AHEAD)

    def _try(self, found: Measurement) -> Steps:
        program, tol, path = self.program, self.setup.tol, HeldPath(self.program)
        self.price = path.begin(self.budget)
        if self.price >= self.budget:
            return None
        self._a_step, self.price = self.price / USUAL_STEPS, math.inf
        best, least, last = None, found.residual, deque[AssessedPair](maxlen=PATIENCE)
        for point, of_rows in self._points(path, last):
            if gains := (error := max(point.errors)) < least and self._is_near(point, of_rows):
                best, least = point, error
            if least <= tol / MARGIN or (least <= tol and not gains):
                break
            yield
        if least <= tol:
            self.price = 4 * self.budget  # for a run that is resumed with a smaller tolerance
        elif least > NEARLY_SOLVED and (ending := (yield from self._disproof(path, last))):
            return program.measurement(program.assess(*self._point()), ending)
        if not best or (least > tol and not self._is_a_better_start(best)):
            return None
        self.move_to(best.x, best.y)
        return self.measure()

    def _points(
        self, path: HeldPath, last: deque[AssessedPair]
    ) -> Iterator[tuple[AssessedPair, float]]:
        """Each with the largest terms of a row. It is also added to the `last` ones."""
        while reached := path.step():
            self.steps += 1
            spend(self._a_step / max(2 * self.program.entries, 1))
            last.append(self.program.assess(*reached[:2]))
            yield last[-1], reached[2]

    def _disproof(
        self, path: HeldPath, last: deque[AssessedPair]
    ) -> Generator[None, None, ProgramEnding | None]:
        """By the end of the path that has failed, or else by paths that seek a ray."""
        if ending := self._proof(last, path):
            return ending
        for _ in path.searches():
            last.clear()
            for _ in self._points(path, last):
                yield
            if ending := self._proof(last, path):
                return ending
        return None

    def _is_near(self, point: AssessedPair, of_rows: float) -> bool:
        """The path ends amid the solutions, which may be so far out that rounding hides the data.

        The judge excuses rounding, so it is given a far point only if that shows neither in the
        terms `of_rows` nor in an objective that cancels.
        """
        judge = self.program.judge
        ordinary = float(judge.device.xp.min(judge.ceilings))
        data = min(ordinary, max(judge.largest_demand, judge.primal.typical))
        farthest = data * max(self.setup.tol, FINE) / EPSILON
        cancels = abs(point.objective) <= CANCELLED * point.terms
        return point.size < farthest or (of_rows < farthest and not cancels)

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

    def _proof(self, last: deque[AssessedPair], path: HeldPath) -> ProgramEnding | None:
        """Only at the path's end, since on its way to a far solution it looks like a ray."""
        watch, weights = self.program.watch, whole(self.solver.dual_steps)
        for point in last:
            if (ending := watch.proof(point, weights)) and path.is_exact(watch.rays):
                return ending
        watch.rays = {}
        return None
