"""Where a map's own steps run away or crawl, ARCOG takes turns with them on `x - T(x) = 0`.

Neither can tell a lost cause from a long way round, so each goes on later from where it stopped.
"""

import math
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.fixed_points.coordinator import MapCoordinator
from rayrbc.methods.rootfinding.papers.arcog import ARCOG
from rayrbc.methods.rootfinding.rounds import RoundsCoordinator
from rayrbc.methods.rootfinding.stalls import EXACT, NO_FIXED_POINT, NOISE, SINGLE_PRECISION
from rayrbc.pieces.operators.base import Function
from rayrbc.pieces.operators.noise import NOISY
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution

OWN, HELPER = 0, 1
FIRST_TURN = 500  # rounds; the helper gets half as many, and both double after each of its turns
AFTER_A_CIRCLE = 100  # rounds that are left of a turn once the map's step has been halved
GOOD_GAIN, LEAST_GAIN = math.log(10), math.log(2)  # in a turn; the latter if it beats the other's
SOLVED = 1e-12  # a residual that needs no help, even in a run without a tolerance


class Relay(Coordinator):
    saved = keys(
        *("start", "runner", "rounds", "length", "began", "due", "first", "lowest"),
        *("paces", "has_stalled", "rest", "at_rest"),
        own=("own", MapCoordinator.saved),
    )

    due: int  # the round at which the turn ends
    lowest: float  # norm of the residual in this turn

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        self.own, self.partition = MapCoordinator(problem, setup), problem.partition
        self.start, self.criteria = self.own.start, problem.criteria
        self.constants = problem.forward.lipschitz, problem.forward.cocoercivity
        self.helper: RoundsCoordinator | None = None
        self._resumes_a_helper_from = problem.resumed_state.get("helper.start")

    def begin(self) -> None:
        self.own.team = self.team
        self.own.begin()
        self.runner, self.rounds, self.length = OWN, 0, FIRST_TURN
        self.paces, self.has_stalled = np.zeros(2), np.zeros(2, bool)
        self.rest, self.at_rest = self.start, math.inf  # where the other stopped, and its residual
        self._shows_rest = False
        self._begin_turn(self.own.mixer.norm)
        if self._resumes_a_helper_from is not None:
            self._launch(self._resumes_a_helper_from)

    def resumed(self) -> None:
        if self.helper:
            self.helper.resumed()

    @property
    def current(self) -> MapCoordinator | RoundsCoordinator:
        return self.helper if self.helper and self.runner == HELPER else self.own

    def announce(self, worker: int, blocks: Indices) -> object:
        return self.current.announce(worker, blocks)

    def absorb(self, replies: list[Reply]) -> None:
        self.current.absorb(replies)
        self.rounds += 1

    def rounds_until_review(self, iteration: int) -> int:
        return self.current.rounds_until_review(self.current.rounds)

    def review(self) -> Measurement:
        found = self.current.review()
        if found.advice in (EXACT, NOISE, NOISY, SINGLE_PRECISION):
            return self._shown(found)
        self.has_stalled[self.runner] = bool(found.verdict)
        if self.has_stalled.all():
            return self._shown(replace(found, advice=NO_FIXED_POINT))
        if self.runner == OWN:
            mixer = self.own.mixer
            self.lowest = min(self.lowest, mixer.norm)
            if mixer.has_halved:
                self.due = min(self.due, self.rounds + AFTER_A_CIRCLE * (not mixer.has_retreated))
        elif found.residual > self.setup.tol:  # a claim that is refused is no gain
            self.lowest = min(self.lowest, found.residual * self.own.gauge.reference)
        is_over = found.verdict or self.rounds >= self.due
        if is_over and found.residual > max(self.setup.tol, SOLVED) and self._end_turn(found):
            return self.measure()
        return self._shown(replace(found, verdict=None, advice=""))

    def measure(self) -> Measurement:
        return self._shown(self.current.measure())

    def refused(self, error: float) -> None:
        self.current.refused(error)

    def solution(self) -> Solution:
        if self._shows_rest:
            return Solution(self.criteria.arrays_of(self.rest.copy()))
        return self.current.solution()

    def judge(self, arrays: Arrays) -> Judgement:
        return self.own.judge(arrays)

    def _shown(self, found: Measurement) -> Measurement:
        """Of the runner's point, or of the other's if that is better."""
        self._shows_rest = not found.residual <= self.at_rest and math.isfinite(self.at_rest)
        return replace(found, residual=self.at_rest, objective=None) if self._shows_rest else found

    def _begin_turn(self, norm: float) -> None:
        self.began, self.first, self.lowest = self.rounds, norm, norm
        self.due = self.rounds + (self.length if self.runner == OWN else self.length // 2)

    def _end_turn(self, found: Measurement) -> bool:
        """Say whether the other one takes over."""
        runner, other, own = self.runner, 1 - self.runner, self.own
        gain = math.log(self.first / self.lowest) if self.lowest else 0.0
        self.paces[runner] = gain / (self.rounds - self.began)
        is_ahead = runner == HELPER and gain >= LEAST_GAIN and self.paces[HELPER] > self.paces[OWN]
        goes_on = gain >= GOOD_GAIN or is_ahead or self.has_stalled[other]
        if goes_on and not found.verdict:
            self._begin_turn(self.lowest)
            return False
        if found.residual < self.at_rest:
            self.rest = self.criteria.point_of(self.current.solution().arrays)
            self.at_rest = found.residual
        self.runner = other
        if other == OWN:
            self.length *= 2
            self._begin_turn(own.mixer.norm)
            return True
        helper = self.helper or self._launch(own.mixer.best)
        helper.gauge.reference = own.gauge.reference
        self._begin_turn(helper.measure().residual * own.gauge.reference)
        return True

    def _launch(self, x: Vector) -> RoundsCoordinator:
        """The shards evaluate the map for the helper's probes too."""
        forward = Function(self.own.access.forward, x.size)
        forward.lipschitz, forward.cocoercivity = self.constants
        problem = Equation(forward, blocks=self.partition.sizes.tolist())
        problem.criteria, problem.start = self.criteria, x
        self.helper = helper = RoundsCoordinator(ARCOG(), problem, self.setup)
        helper.team = self.team
        helper.begin()
        self.saved = Relay.saved | keys(helper=("helper", helper.saved))
        return helper
