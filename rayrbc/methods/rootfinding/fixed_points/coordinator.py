"""A round is one evaluation of the map, and a review makes none."""

import math

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.plateau import Plateau
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.fixed_points.mixing import Mixer
from rayrbc.methods.rootfinding.gauge import Gauge
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.methods.rootfinding.stalls import GAIN, NO_FIXED_POINT, PATIENCE, cause_at_the_floor
from rayrbc.pieces.operators.base import FixedPoint
from rayrbc.pieces.operators.probes import NOT_FINITE_AT_THE_START
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution

WARM = 1e-3  # a first residual below this share of `x` is too small to be the yardstick
SHORTEST_STEP = 1e-9
LEAST_WAIT = 10  # rounds after a refusal, unless the residual falls by as much as was lacking


class MapShard(RowOwner):
    def update(self, message: tuple[Vector, bool], blocks: Indices | None) -> Vector:
        """Its rows of `T(x)`. A guess may lie where the map is not defined."""
        x, is_guess = message
        if type(self.operator) is not FixedPoint:  # a subclass may have its own `__call__`
            return x[self.span] - self.evaluate(x)
        try:
            with np.errstate(all="ignore"):
                image = self.operator.image(self.device.put(x), self.span)
        except (ValueError, ArithmeticError, AssertionError):
            if not is_guess:
                raise
            return np.full(self.span.stop - self.span.start, np.nan)
        return np.array(self.device.get(image), float)


class MapCoordinator(Coordinator):
    saved = keys(
        "start",
        "rounds",
        "refusal",
        lowest="lows.lowest",
        looks="lows.looks",
        last_gain="lows.last_gain",
        gauge=("gauge", Gauge.saved),
        mixer=("mixer", Mixer.saved),
    )

    def __init__(self, problem: Equation, setup: Setup) -> None:
        super().__init__(setup)
        self.start = problem.origin if problem.start is None else problem.start
        self.access = Access(problem.criteria, setup.tol)
        self.gauge = Gauge(self.access, is_function=True)

    def begin(self) -> None:
        self.access.connect(self.team)
        image = np.concatenate(self.team.ask(MapShard.update, (self.start, False), None))
        if not np.isfinite(image).all():
            raise InputError(NOT_FINITE_AT_THE_START)
        self.mixer, self.rounds = Mixer(self.start, image), 0
        self.gauge.reference = self.mixer.norm or 1.0
        if self.mixer.norm < WARM * np.linalg.norm(self.start):
            self.gauge.refer_to_start(self.start, self.start - image)
        self.lows = Plateau(PATIENCE, gain=GAIN)
        self.refusal = np.zeros(3)  # the judge's error, the norm at the time, and the round
        self.has_objective = self.access.objective(self.start) is not None

    def announce(self, worker: int, blocks: Indices) -> tuple[Vector, bool]:
        return self.mixer.trial, self.mixer.is_guess

    def absorb(self, replies: list[Reply]) -> None:
        self.mixer.take(np.concatenate([reply.value for reply in replies]))
        self.rounds += 1
        # The way to a fixed point may lead through far larger residuals than the first.
        if self.mixer.highest > self.gauge.reference:
            self.gauge.reference, self.lows.lowest = self.mixer.highest, math.inf

    def review(self) -> Measurement:
        measurement, mixer = self.measure(), self.mixer
        is_level = self.lows.is_reached(mixer.norm)
        is_due = is_level and (self.lows.looks - self.lows.last_gain) % PATIENCE == 0
        if not self.setup.tol or not (is_due or mixer.step < SHORTEST_STEP):
            return measurement
        self.access.examine(mixer.x, mixer.x - mixer.image)
        advice = cause_at_the_floor(self.access, mixer.x)
        if advice or mixer.step < 1:
            residual = mixer.norm / self.gauge.reference
            return Measurement(residual, verdict="stalled", advice=advice or NO_FIXED_POINT)
        return measurement

    def measure(self) -> Measurement:
        """The judge costs evaluations too, so after a refusal it is not asked again at once."""
        (error, norm, then), mixer = self.refusal.tolist(), self.mixer
        residual = mixer.norm / self.gauge.reference
        if self.rounds - then < max(LEAST_WAIT, then / 4) and error:
            residual = max(residual, 2 * error * min(mixer.norm / norm if norm else 1.0, 1.0))
        objective = self.access.objective(mixer.x) if self.has_objective else None
        return Measurement(residual, objective, {"step": mixer.step})

    def refused(self, error: float) -> None:
        self.refusal = np.array([min(error, 0.5), self.mixer.norm, self.rounds])

    def solution(self) -> Solution:
        return Solution(self.access.criteria.arrays_of(self.mixer.x.copy()))

    def judge(self, arrays: Arrays) -> Judgement:
        x, mixer = self.access.criteria.point_of(arrays), self.mixer
        values = mixer.x - mixer.image if np.array_equal(x, mixer.x) else None
        return self.access.examine(x, values).judgement
