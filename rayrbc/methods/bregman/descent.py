"""RBCD's coordinator. Between passes it extrapolates or takes a Newton step, never uphill."""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.composite.form import Composite
from rayrbc.linalg.sharded import largest, total, whole
from rayrbc.linalg.submatrix import Submatrix
from rayrbc.methods.bregman import sweeps
from rayrbc.methods.bregman.coordinator import ImageCoordinator
from rayrbc.methods.bregman.descent_shard import DescentShard, Plan
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Measurement, Reply, Setup, Solution
from rayrbc.samplings.distributions import Importance, Shuffle, Uniform
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.line_search import line_search
from rayrbc.solvers.linear_model import Fit
from rayrbc.solvers.newton import ProximalNewton
from rayrbc.solvers.working_set import working_set

REVIEWS_PER_REFRESH = 32  # of `z`
WILD = 10  # times the loss at the default start
MOST_PASSES = 2  # over a working set, between two reviews
PATIENCE = 10  # reviews without a new best residual
REVIEW_COST = 100_000  # the fixed part, in entries that a pass could visit meanwhile
ALLOWANCE = 4  # a Newton step may take this many times as long as the passes before it
SMALL_SHARE = 0.25  # of the columns; shards take turns at a working set up to this size


class Aids(NamedTuple):
    """Which additions to the paper's method are on."""

    extrapolate: bool
    newton: bool
    working_set: bool


class Descent(ImageCoordinator):
    """Algorithm 1 of the paper, in rounds or in sweeps. With `seams`, `z` is sharded in bands."""

    saved = ImageCoordinator.saved | keys(
        "reviews",
        "began",
        "narrowed",
        "lowest",
        "stalled",
        newton=("newton", ProximalNewton.saved),
    )

    def __init__(
        self,
        problem: Composite,
        setup: Setup,
        windows: list[slice],
        constants: str | float,
        aids: Aids,
        seams: list[int],
    ) -> None:
        super().__init__(problem, setup, windows, constants)
        if constants == "paper":
            self.shortening = 2 / (1 + problem.kernel.symmetry)
        proven = isinstance(constants, str) and isinstance(self.loss, DualLoss)
        self.can_diverge, self.aids = not proven or setup.mode == "async", aids
        if seams:
            self.bands = [0, *(rows.stop for rows in windows)]
        # The sets of other samplings have a structure that a subset of blocks would break.
        suits = type(setup.sampler.sampling) in (Shuffle, LocalShuffle, Uniform, Importance)
        self.narrows = aids.working_set and (
            setup.mode == "sweeps" or (suits and setup.mode == "sync")
        )
        self.reviews = self.began = 0  # `began` is the round that followed the last review
        self.narrowed, self.lowest, self.stalled = False, math.inf, 0
        self._first: Measurement | None = None
        self._rounds: Rounds | None = None
        self._blocks = np.empty(0, np.int64)

    def begin(self) -> None:
        super().begin()
        self.newton = ProximalNewton(self.model, self.team.threads)
        self.team.tell(DescentShard.warm_up)
        if self.aids.newton:
            self.newton.warm_up()
        self._work_on(Submatrix(self.model.matrix, self.team.shards.chosen))
        self._first = self._measure_and_plan(self._fit())

    def resumed(self) -> None:
        self._first = None
        self._work_on(Submatrix(self.model.matrix, self.team.shards.chosen))

    def rescale(self, scale: float) -> None:
        """Go on under the first penalty times `scale`. Along a path, one Newton step often does."""
        self.model.scale_penalty(scale)
        self.team.shards.take_terms(self.model.penalty.terms)
        self.watch, self.lowest = ClaimWatch(self.setup.tol), math.inf
        self._first = self._measure_and_plan(fit := self._fit())
        if self._first.residual > self.setup.tol and self._newton_is_due():
            x = self.newton.step(fit, self.work).x
            if self.centring.constant:  # the very point that the judge will get, and its products
                x = self.model.matrix.like_x(self.centring.inward(self.centring.outward(whole(x))))
            self.team.shards.move_to(x, True)
            self._first = self._measure_and_plan(Fit(self.model, x))

    def vanishing_factor(self) -> float:
        """The least factor on `l1` that keeps the penalised weights at zero, where they are."""
        return float(largest(self.model.penalty.vanishing_factor(self._fit().gradient)))

    def draw(self, iteration: int, most: int) -> Rounds:
        if not self._draws:
            return super().draw(iteration, most)
        if self._rounds is None:
            sampling, blocks = self.sampler.sampling, self._blocks
            if isinstance(sampling, Importance):
                sampling = Importance(self.sampler.marginals[blocks])
            rng = np.random.default_rng([self.sampler.seed, self.reviews, 1])
            drawn = sampling.draw_many(rng, len(blocks), len(blocks) * self.passes)
            self._rounds = Rounds.singles(blocks[drawn.blocks])
        return self._rounds.between(iteration - self.began, iteration - self.began + most)

    def rounds_until_review(self, iteration: int) -> int:
        self.began = iteration
        if self._draws:
            return len(self._blocks) * self.passes
        return super().rounds_until_review(iteration)

    def announce(self, worker: int, blocks: Indices) -> Vector:
        return np.asarray(self.z[self.windows[worker]])

    def absorb(self, replies: list[Reply]) -> None:
        self._first = None
        for reply in replies:
            self.z[self.windows[reply.worker]] += reply.value

    def run_compiled(self, shard: DescentShard, rounds: Rounds) -> bool:
        if shard.compiled:
            self._first = None
            shard.steps.run(rounds, shard.x, self.z, self.z, None)
        return shard.compiled

    def sweep(self, iteration: int) -> int:
        self._first, sampling = None, self.sampler.sampling
        # Shards shuffle their own blocks. Any other sampling is drawn here, for all of them.
        shuffles = isinstance(sampling, Shuffle) and type(sampling) in (Shuffle, LocalShuffle)
        order = sampling if shuffles else self.sampler.whole_pass(iteration).blocks
        plan = Plan([self.sampler.seed, iteration], self.passes, self.narrowed, order)
        is_few = self.narrowed and self.work.count <= SMALL_SHARE * self.coordinates
        way = sweeps.in_turns if is_few or self.team.size == 1 else sweeps.side_by_side
        self.z, updates = (sweeps.in_bands if self.bands else way)(self.team, self._fit(), plan)
        return updates

    def adapt(self) -> Measurement:
        self.reviews += 1
        fit, shards = self._fit(), self.team.shards
        # From a far start, rounding in the updates can leave a mean below zero.
        is_lost = self.reviews == 1 and not math.isfinite(fit.value)
        if self.reviews % REVIEWS_PER_REFRESH == 0 or self.watch.claimed or is_lost:
            fit = self.fresh_fit()
        if self.reviews == 1 and self.aids.extrapolate and self._is_wild(fit):
            shards.move_to((fit := self.model.at_origin()).x, True)
        if self._newton_is_due():
            fit = self.newton.step(fit, self.work, self.watch.doubtful)
            shards.move_to(fit.x, True)
        elif self.aids.extrapolate:
            fit = line_search(fit, self.model.penalty.stopped(shards.stride_on(), fit.x))
            shards.move_to(fit.x, False)
        return self._measure_and_plan(fit)

    def measure(self) -> Measurement:
        return self._first or self._judge.measure(self._fit())

    def solution(self) -> Solution:
        return self.solution_at()

    def _fit(self) -> Fit:
        return Fit(self.model, self.team.shards.point(), z=self.z)

    def _is_wild(self, fit: Fit) -> bool:
        """From far out, where a loss is all but linear, steps would take for ever to come back."""
        model = self.model
        if not (gain := fit.value - model.origin_value - WILD * model.size) > 0:
            return False
        slope, bend = total(model.penalty.along(fit.x, model.origin)[1:])
        return bool(slope + bend / 2 < gain)

    def _newton_is_due(self) -> bool:
        entries = self.model.matrix.entries
        visited = self.work.entries * self.passes if self.narrowed else entries
        allowance = ALLOWANCE * (2 * visited + entries + REVIEW_COST)
        return self.aids.newton and self.newton.is_due(self.work, allowance)

    def _measure_and_plan(self, fit: Fit) -> Measurement:
        measurement, self.z, self._rounds = self._judge.measure(fit), fit.z, None
        if (self.aids.newton or self.aids.working_set) and math.isfinite(measurement.residual):
            work = working_set(fit)
            self.stalled = 0 if measurement.residual < self.lowest else self.stalled + 1
            self.lowest = min(self.lowest, measurement.residual)
            # A run that is down to rounding takes whole passes, or its budget would last for ever.
            is_stuck = self.stalled > PATIENCE and 10 * work.entries < self.model.matrix.entries
            self.narrowed = self.narrows and work.count > 0 and not is_stuck
            self.team.shards.chosen = work.chosen
            self._work_on(work)
        return measurement

    def _work_on(self, work: Submatrix) -> None:
        # A review reads all columns, so the passes before it should take about as long.
        affordable = round((work.matrix.product_cost + work.entries) / (2 * work.entries + 1))
        self.work, self.passes = work, min(max(affordable, 1), MOST_PASSES) if self.narrowed else 1
        self._rounds = None
        if self._draws:
            self._blocks = whole(self.team.shards.chosen_numbers())

    @property
    def _draws(self) -> bool:
        return self.narrowed and self.setup.mode == "sync"
