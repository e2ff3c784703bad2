"""RBCD's coordinator. Between passes it extrapolates or takes a Newton step, never uphill."""

import math
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.composite.form import Composite
from rayrbc.methods.aids.newton import Newton, Structure
from rayrbc.methods.aids.working_set import WorkingSet
from rayrbc.methods.bregman.bands import BandedImage
from rayrbc.methods.bregman.coordinator import ImageCoordinator
from rayrbc.methods.bregman.descent_shard import DescentShard
from rayrbc.methods.bregman.stall_watch import ClaimWatch
from rayrbc.methods.bregman.sweeps import Sweeps
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds

REVIEWS_PER_REFRESH = 32  # of the image
WILD = 10  # times the loss at the default start


class Aids(NamedTuple):
    """Which additions to the paper's method are on."""

    extrapolate: bool
    newton: bool
    working_set: bool


class Descent(ImageCoordinator):
    """Algorithm 1 of the paper, in rounds or in sweeps. With `seams`, the shards are bands."""

    saved = ImageCoordinator.saved | keys(
        "reviews",
        "began",
        credit="newton.credit",
        wide_credit="newton.wide_credit",
        spent="newton.spent",
        work=("work", WorkingSet.saved),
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
        self.can_diverge = not proven or setup.mode == "async"
        self.aids, self.seams = aids, seams
        self.structure = Structure.of(problem)
        self.reviews = self.began = 0  # `began` is the round that followed the last review
        self._rounds: Rounds | None = None
        self._first: Measurement | None = None

    def begin(self) -> None:
        super().begin()
        if self.seams:
            self.image = BandedImage(
                self.team, self.seams, self.parts, self.loss, self.image.values
            )
        narrows = self.aids.working_set and self.setup.mode != "async"
        self.work = WorkingSet(self.team, self.sampler, narrows, self.setup.mode == "sync")
        search = self.search if self.coordinatewise else None
        self.newton = Newton(self.parts, self.work, self.team.threads, self.structure)
        self._sweeps = Sweeps(self.team, self.sampler, self.image, self.work, search)
        self.team.tell(DescentShard.warm_up)
        if self.aids.newton:
            self.newton.warm_up()
        self._first = self._survey_and_plan()

    def resumed(self) -> None:
        self._first = self._rounds = None

    def rescale(self, scale: float) -> None:
        """Go on under the first penalty times `scale`. Along a path, one Newton step often does."""
        self.team.tell(DescentShard.rescale, scale, self.yardstick.size)
        self.watch, self.work.best = ClaimWatch(self.setup.tol), math.inf
        self._first = self._survey_and_plan()
        if self._first.residual > self.setup.tol and self.newton.is_due():
            self.newton.step(self.image, self.search, False)
            self._round_as_returned()
            self._first = self._survey_and_plan()

    def _round_as_returned(self) -> None:
        """Hold the very point and image that the judge will get, whose products are then made."""
        if self.centring.constant:
            x = np.concatenate(self.team.ask(DescentShard.point))
            x = self.centring.inward(self.centring.outward(x))
            self.parts.deal(DescentShard.move_to, x, self.sizes)
        self.image.refresh()

    def vanishing_factor(self) -> float:
        """The least factor on `l1` that keeps the penalised weights at zero, where they are."""
        return max(self.parts.scatter(DescentShard.vanishing_factor, self.image.derivatives()[0]))

    def draw(self, iteration: int, most: int) -> Rounds:
        if not self.work.draws:
            return super().draw(iteration, most)
        if self._rounds is None:
            self._rounds = self.work.rounds(self.sampler, self.reviews)
        return self._rounds.between(iteration - self.began, iteration - self.began + most)

    def rounds_until_review(self, iteration: int) -> int:
        self.began, work = iteration, self.work
        if not self.reviews and self.aids.newton and self.newton.spares_first_pass():
            return 0
        return (
            len(work.blocks) * work.passes if work.draws else super().rounds_until_review(iteration)
        )

    def announce(self, worker: int, blocks: Indices) -> Vector:
        return self.image.values[self.windows[worker]]

    def absorb(self, replies: list[Reply]) -> None:
        self._first, image = None, self.image.to_change()
        for reply in replies:
            image[self.windows[reply.worker]] += reply.value

    def run_compiled(self, shard: DescentShard, rounds: Rounds) -> bool:
        if shard.compiled:
            self._first, image = None, self.image.to_change()
            shard.steps.run(rounds, shard.x, image, image, None)
        return shard.compiled

    def sweep(self, iteration: int) -> int:
        self._first = None
        return self._sweeps(iteration)

    def adapt(self) -> Measurement:
        self.reviews += 1
        # From a far start, rounding in the updates can leave a mean below zero.
        is_lost = self.reviews == 1 and not math.isfinite(self.image.value())
        if self.reviews % REVIEWS_PER_REFRESH == 0 or self.watch.claimed or is_lost:
            self.image.refresh()
        if self.reviews == 1 and self.aids.extrapolate:
            self._leave_a_wild_start()
        if self.newton.is_due() and self.aids.newton:
            with self.image.in_one_place() as image:
                self.newton.step(image, self.search, self.watch.doubtful)
        elif self.aids.extrapolate and (
            length := self.search(self.image, self.team.ask(DescentShard.extrapolate))
        ):
            self.team.tell(DescentShard.commit, length)
        return self._survey_and_plan()

    def measure(self) -> Measurement:
        return self._first or self.assess(self.image)

    def solution(self) -> Solution:
        return self.solution_at()

    def _survey_and_plan(self) -> Measurement:
        measurement, self._rounds = self.assess(self.image), None
        if (self.aids.newton or self.aids.working_set) and math.isfinite(measurement.residual):
            self.work.renew(self.team, self.survey, measurement.residual)
        return measurement

    def _leave_a_wild_start(self) -> None:
        """From far out, where a loss is all but linear, steps would take for ever to come back."""
        gain = self.image.value() - self._judge.origin_value - WILD * self.yardstick.size
        if gain > 0:
            proposals = self.team.ask(DescentShard.propose_origin)
            if sum(one.slope + one.bend / 2 for one in proposals) < gain:
                self.team.tell(DescentShard.commit, 1.0)
                self.image.refresh()
