"""The coordinator of Algorithm 2, which restarts from the average when that pays."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.blocks import Partition
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.program import Program
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.keeper import Keeper
from rayrbc.methods.primal_dual.shard import ConstraintShard
from rayrbc.methods.primal_dual.steppers import Announcement, Steps
from rayrbc.methods.primal_dual.steps import Policy, crowding, diagonal_metric
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds

PASSES_PER_REVIEW = 40  # a review costs about three passes


@dataclass(frozen=True)
class Settings:
    dual_step: float | None
    scale: bool
    restart: bool
    policy: Callable[[Costs, Vector, Vector], Policy]  # of the metric and the marginals
    with_matrices: list[int]  # the blocks whose bound on Ξ is a matrix


class DualKeeper(Keeper):
    """The paper's central agent."""

    shard_class, lopsided = ConstraintShard, 10.0
    saved = Keeper.saved | keys("constants", duals=("duals", Duals.saved))

    def __init__(self, setup: Setup, problem: LinearlyConstrained, settings: Settings) -> None:
        super().__init__(setup, problem, settings.dual_step)
        self.settings = settings

    def choose_steps(
        self, program: Program, partition: Partition, x: Vector
    ) -> tuple[float, list[Steps]]:
        matrix, units, settings = program.matrix, program.units, self.settings
        rows, columns = (
            u if settings.scale else np.ones_like(u) for u in (units.rows, units.columns)
        )
        self.constants, metric = diagonal_metric(matrix, partition, self.sampler, rows, columns)
        sampler = self.sampler.with_constants(self.constants)
        marginals = np.repeat(sampler.marginals, partition.sizes)
        self.duals = Duals(rows**2, settings.policy(program.costs, metric, marginals))
        self.crowding = crowding(matrix, partition, sampler) if settings.with_matrices else None
        lipschitz, steps = program.costs.lipschitz(), []
        for owned, span in zip(self.setup.owned, self.spans, strict=True):
            bounds = partition.bounds[owned.start : owned.stop + 1] - span.start
            full = [block - owned.start for block in settings.with_matrices if block in owned]
            own = metric[span], lipschitz[span], marginals[span]
            steps.append(Steps(owned.start, bounds, *own, full, sampler.mean_size / len(partition)))
        primal = np.mean(metric / marginals * units.columns**2)
        return float(primal / np.mean((units.rows / rows) ** 2)), steps

    def begin(self) -> None:
        super().begin()
        duals, prices = self.duals, self.first_prices
        [start] = self.columns.assess((0.0, duals.prices))
        if prices is None:  # y⁰ = S₀·(Ax⁰ - b)
            prices = self.epoch_step / duals.policy.rarest * duals.weights * start.residual
        duals.reset(prices, start.residual, self.epoch_step)
        self.watch.usual_size = max(self.watch.usual_size, start.size)
        self.resumed()

    def resumed(self) -> None:
        self.sampler = self.setup.sampler.with_constants(self.constants)
        self.duals.policy = Policy(*map(float, self.duals.policy))
        self.duals.forget_prices()
        self.team.tell(ConstraintShard.resumed)
        if self.crowding is not None:
            weights = ((reach.own(self.crowding * self.duals.weights),) for reach in self.reaches)
            self.team.tell_each(ConstraintShard.bound_by_matrices, dict(enumerate(weights)))

    def announce(self, worker: int, blocks: Indices) -> Announcement:
        duals = self.duals
        return Announcement(
            self.reaches[worker].own(duals.prices), duals.step, duals.total, duals.policy
        )

    def absorb(self, replies: list[Reply]) -> None:
        self.duals.advance([(self.reaches[reply.worker].rows, reply.value) for reply in replies])

    def run_compiled(self, shard: ConstraintShard, rounds: Rounds) -> bool:
        return shard.run_compiled(rounds, self.duals)

    def rounds_until_review(self, iteration: int) -> int:
        return PASSES_PER_REVIEW * self.sampler.rounds_per_pass

    def review(self) -> Measurement:
        duals, self.rays = self.duals, {}
        pairs = (0.0, duals.prices), (duals.lag_share, duals.average_prices)
        last, average = self.columns.assess(*pairs)
        best = average if average.merit < last.merit else last
        if ending := self.watch.after_review(best):
            return self.measurement(last, ending)
        gains = best.merit < self.restarts.first_error / 2 < math.inf  # so it follows no ray
        if not self.restarts.due(best.merit):
            return self.measurement(last)
        drifts = (point.residual / self.arbiter.amounts**2 for point in (last, average))
        if not gains and (ending := self.proof(last, drifts)):
            return self.measurement(last, ending)
        point = best if self.settings.restart else last
        primal, dual, relative = self.moves(point, duals.anchor, duals.weights)
        if self.settings.restart:
            self.balance(point, primal, dual)
            self.team.tell(ConstraintShard.restart, point.lag_share)
            duals.reset(point.prices, point.residual, self.epoch_step)
        return self.measurement(point, self.watch.after_stretch(relative))

    def measure(self) -> Measurement:
        return self.measurement(self.columns.assess((0.0, self.duals.prices))[0])

    def solution(self) -> Solution:
        average = self.gathered(self.duals.lag_share)[: self.answer.size]
        return self.answer.solution(
            self.gathered(), self.duals.prices.copy(), x_average=average, **self.rays
        )
