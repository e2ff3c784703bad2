"""The coordinator of Halpern's scheme: it holds the rows' side, and restarts."""

import math
from collections.abc import Callable

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.blocks import Partition
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.part import NO_BOUND
from rayrbc.forms.constrained.program import Program
from rayrbc.forms.constrained.reach import added
from rayrbc.linalg.norms import top_eigenvalue
from rayrbc.linalg.scaling import even_sums
from rayrbc.methods.primal_dual.halpern.closers import Closers
from rayrbc.methods.primal_dual.halpern.emphasis import Emphasis
from rayrbc.methods.primal_dual.halpern.shard import Announcement, HalpernShard
from rayrbc.methods.primal_dual.halpern.update import (
    ERROR,
    FIRST_ERROR,
    IMAGE,
    PRICES,
    PRICES_AHEAD,
    PRICES_ANCHOR,
    ROUNDS,
    SLACKS,
    WEIGHTS,
    anchor_share,
    no_rows,
    update_rows,
)
from rayrbc.methods.primal_dual.keeper import ROUNDING, Keeper
from rayrbc.methods.primal_dual.optimality import Point
from rayrbc.methods.primal_dual.steps import MARGIN
from rayrbc.protocol import Measurement, Reply, Setup, Solution
from rayrbc.samplings.rounds import Rounds

TIGHT = 0.8  # a squared norm so near Schur's bound of 1 that it is not worth estimating again
# Rounds since a restart, after which the scales follow the moves. Where signs cancel so much that
# the bound is loose, as in random matrices, the first scales are hard to beat.
TELLING, WORTH_AN_ESTIMATE = 40, 2000
LONGEST_SHARE = 0.2  # of the whole run, for one stretch between restarts
SUSPICIOUS = 10.0  # times the size of `x`, up to which a drift rules out every point
MOST_SUSPICIONS = 20  # restarts; after them the solution may just be far away
SHORTEST_STRETCH = 20  # rounds between reviews
REVIEW_PASSES, REVIEW_OVERHEAD = 3, 1e5  # what a review costs; the latter in entries of a pass


class HalpernKeeper(Keeper):
    shard_class, lopsided = HalpernShard, 1e4
    saved = Keeper.saved | keys(
        "table",
        "clock",
        "stretch",
        "restart_merit",
        "is_tight",
        "suspicions",
        emphasis=("emphasis", Emphasis.saved),
    )

    def __init__(
        self, setup: Setup, problem: LinearlyConstrained, dual_step: float | None, scale: bool
    ) -> None:
        super().__init__(setup, problem, dual_step)
        self.scale, self.clock, self.suspicions = scale, np.zeros(3), 0
        self.stretch, self.restart_merit = SHORTEST_STRETCH, math.inf

    def choose_steps(
        self, program: Program, partition: Partition, x: Vector
    ) -> tuple[float, list[tuple[Vector, Closers]]]:
        matrix, units, closers = program.matrix, program.units, Closers.of(program)
        moves = np.ones(len(x))
        moves[closers.columns] = 0
        rows, columns = np.ones(matrix.shape[0]), moves
        if self.scale:
            rows, columns = even_sums(matrix, units.rows, units.columns * moves)
        bound = MARGIN * (matrix.squared_norm(rows, columns) or 1.0)
        self.emphasis, self.is_tight = Emphasis(rows), bound > TIGHT
        metric = bound / np.where(moves, columns, units.columns) ** 2
        self.table = np.zeros((WEIGHTS + 1, len(rows)))
        self.table[WEIGHTS] = rows**2
        self.table[SLACKS, closers.rows] = closers.entries * x[closers.columns]
        self.slack_costs = closers.slack_costs(program)
        self.closers = [closers.within(span) for span in self.spans]
        entries = matrix.sums()[0].sum() + 3 * sum(matrix.shape)
        self.review_passes = REVIEW_PASSES + REVIEW_OVERHEAD / entries
        stiffness = np.median(metric * units.columns**2) / np.median((units.rows / rows) ** 2)
        return float(stiffness), [
            (metric[span], own) for span, own in zip(self.spans, self.closers, strict=True)
        ]

    def begin(self) -> None:
        super().begin()
        self.rhs, self.slack_costs = (
            read_only(self.arbiter.rhs),
            tuple(map(read_only, self.slack_costs)),
        )
        if self.first_prices is not None:
            self.table[PRICES] = self.first_prices
        self.table[IMAGE] = added(self.team.ask(HalpernShard.image), self.reaches, len(self.rhs))
        self._anchor_rows()
        self.watch.usual_size = max(self.watch.usual_size, self._assess().size)
        self.team.ask(HalpernShard.warm_up)
        update_rows(*no_rows(), 1.0, 0.0)

    def announce(self, worker: int, blocks: Indices) -> Announcement:
        prices = self.reaches[worker].own(self.table[PRICES_AHEAD])
        return Announcement(prices, self.epoch_step, anchor_share(self.clock))

    def absorb(self, replies: list[Reply]) -> None:
        images, moved = zip(*(reply.value for reply in replies), strict=True)
        self.table[IMAGE] = added(images, self.reaches, len(self.rhs))
        update_rows(self.table, self.clock, self.rhs, self.slack_costs, self.epoch_step, sum(moved))

    def draw(self, iteration: int, most: int) -> Rounds:
        """Every round is the same, so nothing need be drawn."""
        blocks = self.sampler.blocks
        count = min(most, 1 + 2**16 // blocks)
        return Rounds(blocks * np.arange(count + 1), np.tile(np.arange(blocks), count))

    def run_compiled(self, shard: HalpernShard, rounds: Rounds) -> bool:
        rows = self.table, self.clock, self.rhs, self.slack_costs
        return shard.run_compiled(len(rounds), rows, self.epoch_step)

    def rounds_until_review(self, iteration: int) -> int:
        """So that reviews cost about as much as running on past the end does."""
        balanced = min(math.sqrt(2 * self.review_passes * iteration), iteration / 8)
        self.stretch = max(SHORTEST_STRETCH, round(balanced))
        return self.stretch

    def review(self) -> Measurement:
        point, restarts, self.rays = self._assess(), self.restarts, {}
        if ending := self.watch.after_review(point, self.stretch // SHORTEST_STRETCH):
            return self.measurement(point, ending)
        if restarts.first_error < math.inf:
            restarts.first_error = float(self.clock[FIRST_ERROR])
        if not restarts.due(float(self.clock[ERROR]), self.stretch, LONGEST_SHARE):
            return self.measurement(point)
        rays: list[Vector] = []
        if not point.merit < self.restart_merit / 2 < math.inf:  # a run that gains follows no ray
            rays = self._suspicious_drifts(point)
            if ending := self.proof(point, rays):
                return self.measurement(point, ending)
        self.suspicions += bool(rays)
        adapts = not rays or self.suspicions > MOST_SUSPICIONS  # a ray sharpens at fixed steps only
        if adapts and self.scale and not self.dual_step and point.merit > ROUNDING:
            self._follow_moves(point.prices - self.table[PRICES_ANCHOR])
        primal, dual, relative = self.moves(point, self.table[PRICES_ANCHOR], self.table[WEIGHTS])
        if adapts:
            self.balance(point, primal, dual)
        self.restart_merit = point.merit
        self.team.tell(HalpernShard.restart)
        self._anchor_rows()
        return self.measurement(point, self.watch.after_stretch(relative))

    def _follow_moves(self, moves: Vector) -> None:
        if self.clock[ROUNDS] < (TELLING if self.is_tight else WORTH_AN_ESTIMATE):
            return
        of_columns, of_rows = (
            np.sum(self.team.ask(HalpernShard.sums_of_moves), axis=0),
            self.emphasis.sums(moves),
        )
        if not np.all(np.r_[of_columns, of_rows] > 0):
            return
        v = self.emphasis.follow(moves, of_rows)
        sums = self._added(HalpernShard.follow_moves, v, of_columns)
        weights = np.divide(v, sums, out=self.table[WEIGHTS].copy(), where=sums > 0)
        rows, bound = np.sqrt(weights), 1.0
        if not self.is_tight:
            bound = top_eigenvalue(
                lambda y: rows * self._added(HalpernShard.there_and_back, rows * y), len(v)
            )
        self.table[WEIGHTS] = weights / (MARGIN * bound)

    def _added(self, action: Callable[..., Vector], y: Vector, *others: Vector) -> Vector:
        calls = {at: (reach.own(y), *others) for at, reach in enumerate(self.reaches)}
        return added(self.team.ask_each(action, calls), self.reaches, len(y))

    def _suspicious_drifts(self, point: Point) -> list[Vector]:
        """Of the prices, less the entries that an endless slack would spoil."""
        may_rise, may_fall = limited = np.ones((2, len(self.rhs)), bool)
        limited[:, : len(self.slack_costs[0])] = np.abs(self.slack_costs[3:]) < NO_BOUND
        prices, anchor, weights = self.table[[PRICES, PRICES_ANCHOR, WEIGHTS]]
        drifts = weights * point.residual, prices - anchor, prices
        rays = (drift * np.where(drift > 0, may_rise, may_fall) for drift in drifts)
        proves, lowest = self.arbiter.proves_infeasible, self.columns.lowest
        return [ray for ray in rays if proves(ray, point.size, lowest, SUSPICIOUS)]

    def _anchor_rows(self) -> None:
        self.table[PRICES_AHEAD:SLACKS] = np.tile(self.table[:PRICES_AHEAD], (2, 1))
        self.clock[ROUNDS] = 0

    def _close(self) -> None:
        values = ((self.table[SLACKS, own.rows] / own.entries,) for own in self.closers)
        self.team.tell_each(HalpernShard.close, dict(enumerate(values)))

    def _assess(self) -> Point:
        self._close()
        return self.columns.assess((0.0, self.table[PRICES].copy()))[0]

    def measure(self) -> Measurement:
        return self.measurement(self._assess())

    def solution(self) -> Solution:
        self._close()
        x = self.gathered()
        average = x[: self.answer.size].copy()  # the scheme's own iterate stands for an average
        return self.answer.solution(x, self.table[PRICES].copy(), x_average=average, **self.rays)
