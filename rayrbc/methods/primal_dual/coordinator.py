"""The coordinator of a linearly constrained problem: it holds the duals, and restarts."""

import math
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.judge import Judge
from rayrbc.forms.constrained.reach import Reach
from rayrbc.methods.aids.restarts import LARGEST_CHANGE, Restarts, balanced
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.endings import UNBOUNDED, Ending, Watch, infeasible
from rayrbc.methods.primal_dual.optimality import Point, SharedColumns
from rayrbc.methods.primal_dual.shard import ConstraintShard
from rayrbc.methods.primal_dual.steppers import Announcement
from rayrbc.methods.primal_dual.steps import Policy, split_step
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds

PASSES_PER_REVIEW = 40  # a review costs about three passes


@dataclass(frozen=True)
class Brief:
    """What the coordinator knows of the problem and of the method's settings."""

    judge: Judge
    reaches: list[Reach]  # of the shards
    first_prices: Vector | None
    crowding: Vector | None  # for matrix metrics
    answer_size: int
    notes: list[str]
    overshoot: float
    restart: bool
    balance: bool


class DualKeeper(Coordinator):
    """Algorithm 2's central agent."""

    saved = keys(
        *("epoch_step", "first_step", "constants", "overshoot"),
        duals=("duals", Duals.saved),
        restarts=("restarts", Restarts.saved),
        watch=("watch", Watch.saved),
    )

    def __init__(
        self, setup: Setup, brief: Brief, duals: Duals, step: float, constants: Vector
    ) -> None:
        super().__init__(setup)
        self.brief, self.duals, self.constants = brief, duals, constants
        self.epoch_step = self.first_step = step
        self.overshoot = brief.overshoot
        self.restarts, self.watch = Restarts(), Watch(brief.judge)
        self.can_diverge = not brief.judge.plain  # else the steps are known to be safe
        self.rays: dict[str, Vector] = {}

    def begin(self) -> None:
        duals, prices = self.duals, self.brief.first_prices
        self.columns = SharedColumns(self.team, self.brief.reaches, self.brief.judge)
        [start] = self.columns.assess((0.0, duals.prices))
        if prices is None:  # y⁰ = S₀·(Ax⁰ - b)
            prices = self.epoch_step / duals.policy.rarest * duals.weights * start.residual
        self._reset(prices, start.residual)
        self.watch.usual_size = max(self.watch.usual_size, start.size)
        self.resumed()
        self.team.ask(ConstraintShard.warm_up, self.team.size == 1)

    def resumed(self) -> None:
        self.sampler = self.setup.sampler.with_constants(self.constants)
        self.duals.policy = Policy(*map(float, self.duals.policy))
        self.duals.forget_prices()
        if (crowding := self.brief.crowding) is not None:
            weights = ((reach.own(crowding * self.duals.weights),) for reach in self.brief.reaches)
            self.team.tell_each(ConstraintShard.bound_by_matrices, dict(enumerate(weights)))

    def announce(self, worker: int, blocks: Indices) -> Announcement:
        duals = self.duals
        lead, stiffness = split_step(duals.step, duals.policy.beta, self.overshoot)
        prices = duals.prices_of(self.brief.reaches[worker].rows)
        return Announcement(prices, lead, duals.total, stiffness, self.overshoot)

    def absorb(self, replies: list[Reply]) -> None:
        self.duals.advance([(self.brief.reaches[r.worker].rows, r.value) for r in replies])

    def run_compiled(self, shard: ConstraintShard, rounds: Rounds) -> bool:
        return shard.run_compiled(rounds, self.duals, self.overshoot)

    def rounds_until_review(self, iteration: int) -> int:
        return PASSES_PER_REVIEW * self.sampler.rounds_per_pass

    def review(self) -> Measurement:
        duals, self.rays = self.duals, {}
        pairs = (0.0, duals.prices), (duals.lag_share, duals.average_prices)
        last, average = self.columns.assess(*pairs)
        best = average if average.merit < last.merit else last
        if ending := self.watch.after_review(best):
            return _measurement(last, ending)
        gains = best.merit < self.restarts.first_error / 2 < math.inf  # so it follows no ray
        if not self.restarts.due(best.merit):
            return _measurement(last)
        if not gains and (ending := self._proof(last, average)):
            return _measurement(last, ending)
        if not self.brief.restart:
            return _measurement(last, self.watch.after_stretch(self._moves(last)[2]))
        return _measurement(best, self._restart(best))

    def _restart(self, point: Point) -> Ending | None:
        primal, dual, relative = self._moves(point)
        if self.brief.balance and point.merit > 1e-13:  # below that, the moves are rounding
            errors = point.mean_errors[:2]
            before = self.epoch_step
            self.epoch_step = balanced(before, (primal, dual), errors, self.first_step)
            if max(before / self.epoch_step, self.epoch_step / before) > 0.99 * LARGEST_CHANGE:
                self.restarts.hurry()  # the step may be many decades off
        self.team.tell(ConstraintShard.restart, point.lag_share)
        self._reset(point.prices, point.residual)
        return self.watch.after_stretch(relative)

    def _reset(self, prices: Vector, residual: Vector) -> None:
        self.duals.reset(prices, residual, (1 + self.overshoot) * self.epoch_step)

    def _moves(self, point: Point) -> tuple[float, float, float]:
        """Since the last restart: the primal and dual distances, and the largest relative move."""
        squares, relative, steepness = np.transpose(
            self.team.ask(ConstraintShard.motion, point.lag_share)
        )
        self.watch.steepness = float(np.fmax(self.watch.steepness, steepness.max()))
        judge, change = self.brief.judge, point.prices - self.duals.anchor
        of_prices = abs(change) / (abs(point.prices) + judge.dual.small * judge.prices)
        dual = math.sqrt(np.sum(change**2 / self.duals.weights))
        return math.sqrt(squares.sum()), dual, max(relative.max(), of_prices.max())

    def _proof(self, last: Point, average: Point) -> Ending | None:
        for point in (last, average):
            if (ray := self.columns.dual_ray(point)) is not None:
                self.rays = {"dual_ray": ray}
                return infeasible(abs(point.residual) / self.brief.judge.amounts)
        if self.brief.judge.plain and (ray := self.columns.primal_ray(last.prices)) is not None:
            self.rays = {"primal_ray": ray}
            return UNBOUNDED
        return None

    def measure(self) -> Measurement:
        return _measurement(self.columns.assess((0.0, self.duals.prices))[0])

    def solution(self) -> Solution:
        size, parts = (
            self.brief.answer_size,
            self.team.ask(ConstraintShard.points, self.duals.lag_share),
        )
        x, average = np.concatenate(parts, axis=1)
        arrays = {"x": x[:size], "y": self.duals.prices.copy(), "x_average": average[:size]}
        arrays |= ({"lifted": x} if size < len(x) else {}) | self.rays
        return Solution(arrays, notes=self.brief.notes)

    def judge(self, arrays: Arrays) -> Judgement:
        return self.brief.judge.judge(arrays.get("lifted", arrays["x"]), arrays, self.columns)


def _measurement(point: Point, ending: Ending | None = None) -> Measurement:
    residual = max(point.errors)
    verdict, advice = ending or (None, "")
    return Measurement(residual, point.objective, point.errors._asdict(), verdict, advice)
