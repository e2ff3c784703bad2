"""What every coordinator of a program does: set it up, restart it, and answer for it."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.blocks import Partition
from rayrbc.core.saved import keys
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.program import Program
from rayrbc.linalg.spread import Spread
from rayrbc.methods.primal_dual.endings import UNBOUNDED, Ending, Watch, infeasible
from rayrbc.methods.primal_dual.holder import Holder, Orders
from rayrbc.methods.primal_dual.optimality import Point, SharedColumns
from rayrbc.pieces.costs import Costs
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Shard
from rayrbc.solvers.restarts import LARGEST_CHANGE, Restarts, balanced

ROUNDING = 1e-13  # an error below which the moves say nothing


@dataclass(frozen=True)
class Task:
    """All of a problem but its matrix."""

    rhs: Vector
    costs: Costs
    exact: bool
    partition: Partition
    x: Vector | None  # a warm start


class Keeper(Coordinator):
    """It holds the duals. `epoch_step` is the dual step with which a restart begins."""

    shard_class: ClassVar[type[Holder]]
    lopsided: ClassVar[float]  # a ratio of the errors that the step is not balanced against
    saved = keys(
        *("epoch_step", "first_step"),
        restarts=("restarts", Restarts.saved),
        watch=("watch", Watch.saved),
    )

    def __init__(self, setup: Setup, problem: LinearlyConstrained, dual_step: float | None) -> None:
        super().__init__(setup)
        x, self.first_prices = problem.warm_start(setup.start)
        self.task: Task | None = Task(
            problem.rhs, problem.costs, problem.exact, problem.partition, x
        )
        self.spans = [problem.partition.span(owned) for owned in setup.owned]
        self.answer, self.dual_step, self.restarts = problem.answer, dual_step, Restarts()
        self.can_diverge = not problem.costs.plain  # else the steps are known to be safe
        self.original = problem.original
        self.rays: dict[str, Vector] = {}

    def with_shards(self, problem: LinearlyConstrained) -> tuple[Self, list[Shard]]:
        """A matrix that is at hand is set up here and now, and a file later on its shards."""
        kind, alone = self.shard_class, len(self.spans) == 1
        if problem.file:
            return self, [kind(span, problem.file, alone, None) for span in self.spans]
        whole, orders = problem.program.matrix.held, self._set_up(problem.program)
        return self, [
            kind(span, whole if alone else whole[:, span], alone, own)
            for span, own in zip(self.spans, orders, strict=True)
        ]

    def begin(self) -> None:
        if task := self.task:
            matrix = Spread(
                len(task.rhs), self.spans, lambda calls: self.team.ask_each(Holder.on_slab, calls)
            )
            given = task.rhs, task.costs, task.exact, self.answer.objective_shift
            orders = self._set_up(Program.of(matrix, *given))
            self.team.tell_each(Holder.take_orders, {at: (own,) for at, own in enumerate(orders)})
        self.reaches = self.team.ask(Holder.where)
        self.columns = SharedColumns(self.team, self.reaches, self.arbiter)

    def _set_up(self, program: Program) -> list[Orders]:
        assert self.task
        units, x = program.units, program.start_at(self.task.x)
        self.arbiter, self.watch = program.judge, Watch(program.judge)
        stiffness, steps = self.choose_steps(program, self.task.partition, x)
        # The step at which moves of the data's own size weigh the same, primal and dual.
        distance = max(
            units.primal.whole, float(np.linalg.norm((x - program.cold) / units.lengths))
        )
        natural = units.dual.whole / distance / math.sqrt(stiffness)
        self.epoch_step = self.first_step = float(self.dual_step or natural)
        self.task = None
        return [
            Orders(program.part_around(span), x[span], own)
            for span, own in zip(self.spans, steps, strict=True)
        ]

    @abstractmethod
    def choose_steps(
        self, program: Program, partition: Partition, x: Vector
    ) -> tuple[float, list[Any]]:
        """The primal metric over the dual one in the program's units, and each shard's steps."""

    def moves(self, point: Point, anchor: Vector, weights: Vector) -> tuple[float, float, float]:
        """Since the last restart: the primal and dual distances, and the largest relative move."""
        squares, relative, steepness = np.transpose(self.team.ask(Holder.motion, point.lag_share))
        self.watch.steepness = float(np.fmax(self.watch.steepness, steepness.max()))
        judge, change = self.arbiter, point.prices - anchor
        of_prices = abs(change) / (abs(point.prices) + judge.dual.small * judge.prices)
        dual = math.sqrt(np.sum(change**2 / weights))
        return math.sqrt(squares.sum()), dual, max(relative.max(), of_prices.max())

    def balance(self, point: Point, primal: float, dual: float) -> None:
        if self.dual_step or point.merit <= ROUNDING:
            return
        before, errors = self.epoch_step, point.mean_errors[:2]
        self.epoch_step = balanced(before, (primal, dual), errors, self.first_step, self.lopsided)
        if max(before / self.epoch_step, self.epoch_step / before) > 0.99 * LARGEST_CHANGE:
            self.restarts.hurry()  # the step may be many decades off

    def proof(self, point: Point, dual_rays: Iterable[Vector]) -> Ending | None:
        """The prices drift along a ray if no `x` is feasible, and `x` does if none is best."""
        judge = self.arbiter
        for ray in dual_rays:
            if judge.proves_infeasible(ray, point.size, self.columns.lowest):
                self.rays = {"dual_ray": ray}
                return infeasible((abs(ray) * judge.amounts)[: self.answer.rows], self.answer)
        if judge.plain and (drift := self.columns.primal_ray(point.prices)) is not None:
            self.rays = {"primal_ray": drift}
            return UNBOUNDED
        return None

    def measurement(self, point: Point, ending: Ending | None = None) -> Measurement:
        minimised, errors = point.objective, point.errors
        if self.original:
            x = self.gathered(point.lag_share)[: self.answer.size]
            minimised = self.original.objective(x)
            # Rounding in the rows of the Hessian's factor can leave a gap that the program lacks.
            if self.watch.flat and max(errors[:2]) <= self.setup.tol < errors.gap:
                found = self.original.judge({"x": x, "y": point.prices[: self.answer.rows]})
                errors = errors._replace(gap=min(errors.gap, found.error))
        objective, (verdict, advice) = self.answer.objective(minimised), ending or (None, "")
        return Measurement(max(errors), objective, errors._asdict(), verdict, advice)

    def gathered(self, lag_share: float = 0.0) -> Vector:
        return np.concatenate(self.team.ask(Holder.point, lag_share))

    def judge(self, arrays: Arrays) -> Judgement:
        if self.original:
            return self.original.judge(arrays)
        return self.arbiter.judge(arrays.get("lifted", arrays["x"]), arrays, self.columns)
