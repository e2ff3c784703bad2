"""A round is one evaluation of the map, and a review makes none."""

import math
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Indices
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.coordinator import HIGHEST_SHOWN
from rayrbc.methods.rootfinding.fixed_points.claims import Claims
from rayrbc.methods.rootfinding.fixed_points.mixing import Mixer
from rayrbc.methods.rootfinding.fixed_points.shard import MapShard, Trial
from rayrbc.methods.rootfinding.gauge import Gauge, check_squares
from rayrbc.methods.rootfinding.stalls import GAIN, NO_FIXED_POINT, PATIENCE, cause_at_the_floor
from rayrbc.pieces.operators.probes import NOT_FINITE_AT_THE_START
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution
from rayrbc.solvers.stalls import StallWatch

WARM = 1e-3  # a first residual below this share of `x` is too small to be the yardstick
COME_DOWN = 1e-4  # of the highest residual, which from then on is the yardstick
SHORTEST_STEP = 1e-9


class MapCoordinator(Coordinator):
    saved = keys(
        "rounds",
        lowest="lows.lowest",
        looks="lows.looks",
        last_gain="lows.last_gain",
        claims=("claims", Claims.saved),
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
        image = np.concatenate(self.team.ask(MapShard.image, Trial(self.start, False)))
        if not np.isfinite(image).all():
            raise InputError(NOT_FINITE_AT_THE_START)
        check_squares("The map's first step", image - self.start, smallest=0.0)
        self.mixer, self.rounds = Mixer(self.start, image), 0
        self.gauge.reference = self.mixer.norm or 1.0
        if self.mixer.norm < WARM * np.linalg.norm(self.start):
            self.gauge.refer_to_start(self.start, self.start - image)
        self.lows = StallWatch(PATIENCE, gain=GAIN)
        self.claims = Claims(self.setup.tol)
        self.has_objective = self.access.objective(self.start) is not None

    def announce(self, worker: int, blocks: Indices) -> Trial:
        return Trial(self.mixer.trial, self.mixer.is_guess)

    def absorb(self, replies: list[Reply]) -> None:
        mixer, highest = self.mixer, self.mixer.highest
        mixer.take(np.concatenate([reply.value for reply in replies]))
        self.rounds += 1
        # The way to a fixed point may lead through far larger residuals than the first.
        if mixer.highest > highest:
            self.lows.lowest = math.inf
        if mixer.norm <= COME_DOWN * mixer.highest and mixer.step == 1:
            self.gauge.reference = max(self.gauge.reference, mixer.highest)
        self.claims.note(mixer.norm / self.gauge.reference, self.rounds)

    def review(self) -> Measurement:
        measurement, mixer = self.measure(), self.mixer
        is_level = self.lows.is_stalled(mixer.norm)
        is_due = is_level and (self.lows.looks - self.lows.last_gain) % PATIENCE == 0
        if not self.setup.tol or not (is_due or mixer.step < SHORTEST_STEP):
            return measurement
        self.access.examine(mixer.x, mixer.x - mixer.image)
        advice = cause_at_the_floor(self.access, mixer.x)
        if advice or mixer.step < 1:
            return replace(measurement, verdict="stalled", advice=advice or NO_FIXED_POINT)
        return measurement

    def measure(self) -> Measurement:
        mixer = self.mixer
        residual = min(mixer.norm / self.gauge.reference, HIGHEST_SHOWN)
        residual = max(residual, self.claims.foreseen(residual, mixer, self.rounds))
        objective = self.access.objective(mixer.x) if self.has_objective else None
        return Measurement(residual, objective, {"step": mixer.step})

    def refused(self, error: float) -> None:
        self.claims.refused(error, self.mixer, self.rounds)

    def solution(self) -> Solution:
        return Solution(self.access.criteria.arrays_of(self.mixer.x.copy()))

    def judge(self, arrays: Arrays) -> Judgement:
        x, mixer = self.access.criteria.point_of(arrays), self.mixer
        values = mixer.x - mixer.image if np.array_equal(x, mixer.x) else None
        return self.access.examine(x, values).judgement
