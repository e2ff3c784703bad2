"""The coordinator of a linearly constrained problem: it holds the duals, and restarts."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.aids.restarts import Restarts, balanced
from rayrbc.methods.primal_dual.duals import Duals
from rayrbc.methods.primal_dual.optimality import Optimality, Point, added
from rayrbc.methods.primal_dual.shard import Announcement, ConstraintShard
from rayrbc.methods.primal_dual.steps import Policy
from rayrbc.protocol import Coordinator, Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds
from rayrbc.samplings.stream import Sampler

PASSES_PER_REVIEW = 40  # a review costs about four passes
UNBOUNDED = (
    "The objective falls without end along a direction that keeps the constraints, so the "
    "program is unbounded if it is feasible at all. Check the signs of the costs, and the bounds."
)
INFEASIBLE = (
    "The program is infeasible: no x within the bounds minimises ‖Ax - b‖. The rows furthest "
    "from being met are {} (counting from 1)."
)


@dataclass(frozen=True)
class Brief:
    """What the coordinator knows of the problem and of the method's settings."""

    optimality: Optimality
    policy: Policy
    first_step: float
    first_prices: Vector | None
    row_scales: Vector
    answer_size: int
    mismatch: float | None  # None if it could not be found
    restart: bool
    balance: bool
    plain: bool


class DualKeeper(Coordinator):
    """Algorithm 2's central agent."""

    saved = keys("epoch_step", duals=("duals", Duals.saved), restarts=("restarts", Restarts.saved))
    can_diverge = False  # the steps are safe, and an unbounded program has no best iterate

    def __init__(self, setup: Setup, sampler: Sampler, brief: Brief) -> None:
        super().__init__(setup)
        self.sampler, self.brief, self.optimality = sampler, brief, brief.optimality
        self.duals, self.restarts = Duals(len(brief.row_scales), brief.policy), Restarts()
        self.epoch_step = brief.first_step
        self.notes: list[str] = []

    def begin(self) -> None:
        residual = self.optimality.assess(self.team, self.duals.prices).residual
        prices = self.brief.first_prices
        if prices is None:
            prices = self.epoch_step / self.brief.policy.rarest * residual  # y⁰ = S₀·(Ax⁰ - b)
        self.duals.reset(prices, residual, self.epoch_step)
        if self.team.size == 1 and self.setup.device.on_host:
            self.team.ask("warm_up")

    def announce(self, worker: int, blocks: Indices) -> Announcement:
        duals = self.duals
        return Announcement(duals.prices, duals.step, duals.total, duals.step + duals.policy.beta)

    def absorb(self, replies: list[Reply]) -> None:
        nothing = np.zeros((2, len(self.duals.anchor)))
        self.duals.advance(*sum((np.array(reply.value) for reply in replies), nothing))

    def run_compiled(self, shard: ConstraintShard, rounds: Rounds) -> bool:
        return shard.run_compiled(rounds, self.duals)

    def rounds_until_review(self, iteration: int) -> int:
        return PASSES_PER_REVIEW * self.sampler.rounds_per_pass

    def review(self) -> Measurement:
        duals, assess = self.duals, self.optimality.assess
        last = assess(self.team, duals.prices)
        average = assess(self.team, duals.average_prices, duals.lag_share)
        best = average if average.error < last.error else last
        if not self.restarts.due(best.error):
            return _measurement(last)
        if verdict := self._verdict(last, average):
            return _measurement(last, verdict)
        if not self.brief.restart:
            return _measurement(last)
        self._restart(best)
        return _measurement(best)

    def _restart(self, point: Point) -> None:
        (squared_move,) = added(self.team.ask("restart", point.lag_share))
        if self.brief.balance and point.error > 1e-13:  # below that, the moves are rounding
            moves = math.sqrt(squared_move), float(norm(point.prices - self.duals.anchor))
            errors = point.errors["primal_residual"], point.errors["dual_residual"]
            self.epoch_step = balanced(self.epoch_step, moves, errors, self.brief.first_step)
        self.duals.reset(point.prices, point.residual, self.epoch_step)

    def _verdict(self, last: Point, average: Point) -> Literal["infeasible", "diverged"] | None:
        for point in (last, average) if self.brief.mismatch is not None else ():
            if self.optimality.proves_infeasible(self.team, point):
                errors = abs(self.optimality.units * point.residual)
                worst = [row for row in np.argsort(-errors)[:5] if errors[row] > errors.max() / 10]
                self.notes = [INFEASIBLE.format(", ".join(str(row + 1) for row in worst))]
                return "infeasible"
        if self.brief.plain and self.optimality.proves_unbounded(self.team, average):
            self.divergence_advice = UNBOUNDED
            return "diverged"
        return None

    def measure(self) -> Measurement:
        return _measurement(self.optimality.assess(self.team, self.duals.prices))

    def solution(self) -> Solution:
        size, mismatch = self.brief.answer_size, self.brief.mismatch
        x, average = (np.concatenate(self.team.ask("point", s)) for s in (0, self.duals.lag_share))
        y = self.brief.row_scales * self.duals.prices
        arrays = {"x": x[:size], "y": y, "x_average": average[:size]}
        if size < len(x):
            arrays["lifted"] = x
        if mismatch is None:
            note = "Whether Ax = b has a solution could not be settled; the run assumed it has."
            return Solution(arrays, notes=[note])
        note = (
            "Ax = b has no solution, so x is sought among the least-squares points, where "
            f"‖Ax - b‖ = {mismatch:.6g}."
        )
        summary: dict[str, float | str | bool] = {"consistent": not mismatch, "mismatch": mismatch}
        return Solution(arrays, summary, [*self.notes, *([note] if mismatch else [])])


def _measurement(
    point: Point, verdict: Literal["infeasible", "diverged"] | None = None
) -> Measurement:
    return Measurement(point.error, point.objective, point.errors, verdict)
