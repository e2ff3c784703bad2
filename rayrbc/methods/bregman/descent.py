"""RBCD's coordinator. Between passes it extrapolates or takes a Newton step, never uphill."""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.composite.form import Composite
from rayrbc.linalg.columns import seams, side_by_side
from rayrbc.methods.aids.newton import exact_point, newton_cost, newton_point, warm_up_newton
from rayrbc.methods.aids.working_set import WorkingSet
from rayrbc.methods.bregman.coordinator import ImageCoordinator
from rayrbc.methods.bregman.descent_shard import DescentShard, Plan, Proposal
from rayrbc.pieces.losses import DualLoss
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.protocol import Measurement, Reply, Setup, Solution
from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.rounds import Rounds

REVIEWS_PER_REFRESH = 32  # of the image
REVIEW_COST = 100_000  # the fixed part, in entries that a pass could visit meanwhile
NEWTON_ALLOWANCE = 4  # a Newton step may take this many times as long as the passes before it
STRETCH = 1.8  # of the best length along a move; anything below 2 still descends
HALVINGS = 40
WILD = 10  # times the loss at the default start


class Aids(NamedTuple):
    """Which additions to the paper's method are on."""

    extrapolate: bool
    newton: bool
    working_set: bool


class Descent(ImageCoordinator):
    """Algorithm 1 of the paper, in rounds or in local sweeps."""

    saved = ImageCoordinator.saved | keys(
        "reviews", "began", "credit", work=("work", WorkingSet.saved)
    )

    def __init__(
        self,
        problem: Composite,
        setup: Setup,
        windows: list[slice],
        constants: str | float,
        aids: Aids,
    ) -> None:
        super().__init__(problem, setup, windows, constants)
        if constants == "paper":
            self.shortening = 2 / (1 + problem.kernel.symmetry)
        proven = isinstance(constants, str) and isinstance(self.loss, DualLoss)
        self.can_diverge = not proven or setup.mode == "async"
        self.aids = aids
        narrows = aids.working_set and setup.mode != "async"
        self.work = WorkingSet(self.sampler, problem.columns, narrows, setup.mode == "sync")
        self.reviews = self.began = 0  # `began` is the round that followed the last review
        self.credit = 0.0  # the cost of the passes since the last Newton step
        self._rounds: Rounds | None = None
        self._value: float | None = None  # of the loss at the image, while it is known
        self._first: Measurement | None = None

    def begin(self) -> None:
        super().begin()
        self.team.tell(DescentShard.warm_up)
        if self.aids.newton:
            warm_up_newton()
        self._first = self._survey_and_plan()

    def resumed(self) -> None:
        self._first = None
        self._plan_rounds()

    def draw(self, iteration: int, most: int) -> Rounds:
        if self._rounds is None:
            return super().draw(iteration, most)
        return self._rounds.between(iteration - self.began, iteration - self.began + most)

    def rounds_until_review(self, iteration: int) -> int:
        self.began = iteration
        return super().rounds_until_review(iteration) if self._rounds is None else len(self._rounds)

    def announce(self, worker: int, blocks: Indices) -> Vector:
        return self.image[self.windows[worker]]

    def absorb(self, replies: list[Reply]) -> None:
        self._first = self._value = None
        for reply in replies:
            self.image[self.windows[reply.worker]] += reply.value

    def run_compiled(self, shard: DescentShard, rounds: Rounds) -> bool:
        if shard.compiled:
            self._first = self._value = None
            shard.steps.run(rounds, shard.x, self.image, self.image, None)
        return shard.compiled

    def sweep(self, iteration: int) -> int:
        self._first = None
        plan = Plan(
            [self.sampler.seed, iteration],
            self.work.passes,
            self.work.narrowed,
            self._order(iteration),
        )
        if not self.wide_blocks and (shared := seams(self.windows)):
            return self._sweep_bands(plan, shared)
        # The workers' sweeps descend one by one, so their average does; often their sum does.
        proposals, updates = zip(
            *self.parts.scatter(DescentShard.sweep, self.image, plan), strict=True
        )
        move, length = self._join(proposals), 0.0
        if self.coordinatewise and self.team.size > 1:
            length = self._search(move, stretch=1.5, shortest=1 / self.team.size)
        if not length:
            length, self._value = 1 / self.team.size, None
            self.image += length * move.change
        self.team.tell(DescentShard.commit, length)
        return int(sum(updates))

    def _order(self, iteration: int) -> Shuffle | Indices:
        """Shards shuffle their own blocks. Any other sampling is drawn here, for all of them."""
        sampling = self.sampler.sampling
        if type(sampling) in (Shuffle, LocalShuffle) and isinstance(sampling, Shuffle):
            return sampling
        return self.sampler.whole_pass(iteration).blocks

    def _sweep_bands(self, plan: Plan, shared: list[int]) -> int:
        """Workers take turns at each seam, so that the result is that of one sequential sweep."""
        calls = {
            worker: (self.image[rows], plan, shared[worker], shared[worker + 1])
            for worker, rows in enumerate(self.windows)
        }
        spills = [np.empty(0), *self.team.ask_each(DescentShard.sweep_inside, calls)]
        answers = self.team.ask_each(
            DescentShard.sweep_seam, {worker: (spills[worker],) for worker in calls}
        )
        for rows, (change, _) in zip(self.windows, answers, strict=True):
            self.image[rows] += change
        self._value = None
        return sum(updates for _, updates in answers)

    def adapt(self) -> Measurement:
        self.reviews += 1
        if self.reviews % REVIEWS_PER_REFRESH == 0 or self.headway.claimed:
            self.image, self._value = self.fresh_image(), None
        if self.reviews == 1 and self.aids.extrapolate:
            self._leave_a_wild_start()
        work = self.work
        visited = work.entries * work.passes if work.narrowed else work.all_entries
        self.credit += 2 * visited + work.all_entries + REVIEW_COST
        cost = newton_cost(self.height, work.columns, work.entries)
        if self.aids.newton and cost <= NEWTON_ALLOWANCE * self.credit:
            self.credit = 0.0
            self._newton_step(exact=False)
            if self.headway.doubtful:
                self._newton_step(exact=True)
        elif self.aids.extrapolate and (
            length := self._search(self._join(self.team.ask(DescentShard.extrapolate)), STRETCH)
        ):
            self.team.tell(DescentShard.commit, length)
        return self._survey_and_plan()

    def measure(self) -> Measurement:
        return self._first or self.assess(self.image, value=self._value)

    def solution(self) -> Solution:
        return self.solution_at()

    def _survey_and_plan(self) -> Measurement:
        measurement = self.assess(self.image, value=self._value)
        if (self.aids.newton or self.aids.working_set) and math.isfinite(measurement.residual):
            self.work.renew(self.team, self.survey, measurement.residual)
        self._plan_rounds()
        return measurement

    def _plan_rounds(self) -> None:
        narrowed = self.work.narrowed and self.work.listed
        self._rounds = self.work.rounds(self.sampler, self.reviews) if narrowed else None

    def _leave_a_wild_start(self) -> None:
        """From far out, where a loss is all but linear, steps would take for ever to come back."""
        origin, value = self._judge.origin, self._judge.origin_value
        self._value = self.loss.value(self.image) if self._value is None else self._value
        if (gain := self._value - value - WILD * self.yardstick.size) > 0:
            move = self._join(self.team.ask(DescentShard.propose_origin))
            if move.slope + move.bend / 2 < gain:
                self.team.tell(DescentShard.commit, 1.0)
                self.image, self._value = origin.copy(), value

    def _newton_step(self, exact: bool) -> None:
        matrices, points, parts, coarse = zip(*self.team.ask(DescentShard.working_set), strict=True)
        matrix, x = side_by_side(matrices, self.windows, self.height), np.concatenate(points)
        terms = Coordinatewise(*map(np.concatenate, zip(*parts, strict=True)))
        derivatives = self.loss.gradient(self.image), self.loss.curvature(self.image)
        if exact:
            target = exact_point(matrix, *derivatives, x, terms, np.concatenate(coarse))
        else:
            target = newton_point(matrix, *derivatives, x, terms)
        move = target - x
        slope = terms.l1 @ (np.abs(target) - np.abs(x)) + (terms.l2 * move) @ x
        proposal = Proposal(matrix @ move, slope, (terms.l2 * move) @ move)
        if length := self._search(proposal, STRETCH):
            ends = np.cumsum([len(point) for point in points])[:-1]
            values = np.split(target if length == 1 else x + length * move, ends)
            self.team.tell_each(
                DescentShard.place, {worker: (own,) for worker, own in enumerate(values)}
            )

    def _search(self, move: Proposal, stretch: float, shortest: float = 0.0) -> float:
        """Move the image by a length up to 1 that does not raise the objective; 0 if none does.

        The length comes from derivatives, which stay exact when values differ only by rounding.
        """
        loss, change = self.loss, move.change
        slope, bend = loss.along(self.image, change)
        if not (fall := -(slope + move.slope)) > 0:
            return 0.0
        length = min(1.0, stretch * fall / (bend + move.bend + 1e-300))
        self._value = before = loss.value(self.image) if self._value is None else self._value
        for _ in range(HALVINGS):
            if length <= shortest:
                break
            image = self.image + (change if length == 1 else length * change)
            value = loss.value(image)
            if not self.rose(before, value + length * (move.slope + length / 2 * move.bend)):
                self.image, self._value = image, value
                return float(length)
            length /= 2
        return 0.0

    def _join(self, proposals: Any) -> Proposal:
        if len(proposals) == 1:
            return Proposal(*proposals[0])
        changes, slopes, bends = zip(*proposals, strict=True)
        return Proposal(self.parts.gather(list(changes)), sum(slopes), sum(bends))
