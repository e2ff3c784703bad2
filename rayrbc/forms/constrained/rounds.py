"""Any block method on a `LinearlyConstrained` problem.

Beside the usual hooks, a `batched` method may have `equilibrates = True`, to get its norms and
bounds for scaled rows and columns, and `average(problem, shared)`, which gives a sharded
`x_average` for the answer.
"""

from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.blocks import Partition
from rayrbc.core.saved import keys
from rayrbc.forms.blocks import coordinator, shard
from rayrbc.forms.blocks.columns import ColumnShard
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.constrained.coupling import ScaledBlocks, crowding, diagonal_bound
from rayrbc.forms.constrained.endings import AssessedPair
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.constrained.lifted import Lifted
from rayrbc.forms.constrained.sharded_program import OwnColumns, ProgramShard, ShardedProgram
from rayrbc.forms.constrained.views import (
    BlockRun,
    ConstrainedBatch,
    ConstrainedBlock,
    ConstrainedView,
)
from rayrbc.linalg.sharded import whole
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Shard, Solution
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.restarts import Restarts


class ConstrainedShard(ProgramShard, ColumnShard):
    rows = slice(None)

    def __init__(
        self, method: BlockMethod, given: OwnColumns, partition: Partition, owned: range, seed: int
    ) -> None:
        ProgramShard.__init__(self, given)
        ColumnShard.__init__(self, method, owned, seed)
        self.partition, self._runs = partition, dict[tuple[int, int], BlockRun]()

    @cached_property
    def blocks(self) -> ScaledBlocks:
        starts = self.partition.bounds[self.owned.start : self.owned.stop + 1]
        scales = self.part.scales if _equilibrates(self.method) else np.ones(len(self.part.scales))
        return ScaledBlocks(self.matrix, self.owned, starts - starts[0], scales)

    def take_bounds(self, bound: Vector, crowded_weights: Vector) -> None:
        self.bound, self.crowded_weights = self.device.put(bound), crowded_weights
        self.lipschitz = self.device.put_constant(self.part.costs.lipschitz())

    def run(self, first: int, stop: int) -> BlockRun:
        """These blocks, counted from the shard's first."""
        if (first, stop) not in self._runs:
            part, span = self.part, slice(*self.blocks.starts[[first, stop]].tolist())
            self._runs[first, stop] = BlockRun(
                local=span,
                probability=self.probabilities.item(self.owned.start + first),
                matrix=part.products.columns(span),
                costs=part.costs.part(span),
                lipschitz=self.lipschitz[span],
                bound=self.bound[span],
            )
        return self._runs[first, stop]

    def enrol(self, probabilities: Vector, constants: Vector) -> None:
        super().enrol(probabilities, constants)
        self.height, self._runs = self.matrix.shape[0], {}

    def view(self, basics: shard.Basics) -> ConstrainedBlock:
        return ConstrainedBlock(*basics, self)

    def batch(self, numbers: Indices, round_: int) -> ConstrainedBatch:
        return ConstrainedBatch(numbers, round_, self)

    def select(self, span: slice) -> Matrix:
        return self.matrix[:, span]

    def copy_x(self, message: tuple[int, State] | None) -> None:
        if message or not self.method.batched:
            self.copied_x = self.device.put(self.reported_x(*message) if message else self.own_x())
        else:
            self.copied_x = self.own.x * 1.0


class ConstrainedCoordinator(coordinator.BlockCoordinator):
    """`epochs` says when to look for rays, whether or not the method restarts."""

    saved = coordinator.BlockCoordinator.saved | keys(
        epochs=("epochs", Restarts.saved), program=("program", ShardedProgram.saved)
    )

    def __init__(self, method: BlockMethod, program: ShardedProgram, setup: Setup) -> None:
        super().__init__(method, setup)
        self.program, self.epochs = program, Restarts()

    def open(self) -> tuple[Vector, State]:
        program, start = self.program, self.program.begin(self.team)
        rows = program.row_scales if _equilibrates(self.method) else np.ones(program.height)
        self.row_scales, blocks = rows, self.team.shards.blocks
        self.constants = whole(blocks.squared_norms(rows))
        if self.method.batched:
            sampler = self.sampler.with_constants(self.importance())
            bound = diagonal_bound(blocks, self.constants, rows, sampler)
            self.team.shards.take_bounds(bound, crowding(blocks, sampler) * rows**2)
        start = start.moved(program.judge.device.get)
        product = start.residual + program.rhs
        return whole(program.parts.start), State(image=product, y=start.y)

    def begin(self) -> None:
        super().begin()
        if isinstance(only := self.team.shards, ConstrainedShard) and only.device.on_host:
            no_rounds = Rounds.singles(np.zeros(0, np.int64))
            self.run_compiled(only, no_rounds)  # so that loading a kernel counts as set-up

    def importance(self) -> Vector:
        return np.sqrt(self.constants)

    def view(self, basics: coordinator.Basics) -> ConstrainedView:
        return ConstrainedView(*basics, self)

    def assess(self, x: Array, y: Array) -> AssessedPair:
        """A method sees the vectors of the rows on the host."""
        device = self.program.judge.device
        return self.program.assess(x, device.put(self._on_host(y))).moved(device.get)

    def review(self) -> Measurement:
        measurement = super().review()
        point, watch = self._placed(), self.program.watch
        ending = watch.after_review(point)
        if not ending and self.epochs.due(point.merit):
            ending = watch.after_epoch(point, self.program.judge.amounts**-2)
        return self.program.measurement(point, ending) if ending else measurement

    def measure(self, point: AssessedPair | None = None) -> Measurement:
        self._point = point or self.assess(self._x(), self.reported(self.shared.y))
        return self.program.measurement(self._placed())

    def _placed(self) -> AssessedPair:
        return self._point.moved(self.program.judge.device.put)

    def keep_best(self) -> None:
        self._best = self._solution(self._point.x, self._point.y)

    def solution(self) -> Solution:
        return self._solution(self._x(), self._on_host(self.reported(self.shared.y)))

    def _solution(self, x: Array, y: Vector) -> Solution:
        average = getattr(self.method, "average", None) if self.method.batched else None
        return self.program.solution(x, y, average and average(self.problem, self.shared))

    def judge(self, arrays: Arrays) -> Judgement:
        return self.program.judgement(arrays)

    def _x(self) -> Array:
        """A copy, made when each worker's open update has ended. Others may go on beside it."""
        self.team.ask(ConstrainedShard.copy_x, self.for_reports())
        return self.team.shards.copied_x

    def _on_host(self, y: Any) -> Vector:
        return np.array(y if isinstance(y, np.ndarray) else self.problem.device.get(y), float)


def _equilibrates(method: BlockMethod) -> bool:
    return method.batched and getattr(method, "equilibrates", False)


def restated(problem: LinearlyConstrained) -> LinearlyConstrained:
    """With separable costs."""
    return Lifted(problem) if problem.hessian else problem


def split(
    method: BlockMethod, problem: LinearlyConstrained, setup: Setup
) -> tuple[Coordinator, list[Shard]]:
    program, seed = ShardedProgram(problem, setup), setup.sampler.seed
    shards: list[Shard] = [
        ConstrainedShard(method._copied(), given, problem.partition, owned, seed)
        for given, owned in zip(program.shared_out(problem), setup.owned, strict=True)
    ]
    return ConstrainedCoordinator(method._copied(), program, setup), shards
