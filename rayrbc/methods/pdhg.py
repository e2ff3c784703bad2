"""`pdhg`, the default for matrix games, and `pdhg_ipm`, that for linear and quadratic programs.

Their rounds are in `solvers/pdhg.py`. Each of the two forms brings its own proximal maps and steps.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.forms.constrained.form import COLUMN_OVERHEAD, LinearlyConstrained
from rayrbc.forms.constrained.pdhg import ProgramIteration
from rayrbc.forms.constrained.pdhg_ipm import InteriorPointIteration
from rayrbc.forms.constrained.sharded_program import ProgramShard, ShardedProgram
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.pdhg import GameIteration, GameShard
from rayrbc.protocol import Arrangement, Coordinator, Setup, Shard, WholeVectorMethod

A_STEP = 1e5  # entries of a round, which take about as long as a step of an all-reduce
ALWAYS_TAKEN = 8  # workers
NO_MORE_WORKERS = (
    "A program of this size takes at most {} workers, since more would cost more in messages than "
    "they save. For more cores, raise engine.threads."
)


@dataclass(frozen=True, kw_only=True)
class PDHG(WholeVectorMethod):
    """The restarted Halpern primal-dual hybrid gradient method.

    Args:
        dual_step: For a program, a fixed `σ`, which also fixes the scales. By default it is
            balanced against the primal steps at restarts.
        scale: Whether to scale the rows and columns of a program.
    """

    dual_step: float | None = None
    scale: bool = True

    name: ClassVar = "pdhg"
    solves: ClassVar[Any] = (Equation, LinearlyConstrained)
    iteration: ClassVar = ProgramIteration

    def __post_init__(self) -> None:
        check_flags(scale=self.scale)
        if self.dual_step is not None:
            check_positive("algorithm.dual_step", self.dual_step)

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        workers = int(min(workers, _workers_that_pay(problem)))
        is_shared_out = isinstance(problem, LinearlyConstrained) and workers > 1
        return problem.in_full_rounds(workers) if is_shared_out else Arrangement()

    def most_workers(self, problem: Any) -> int:
        return int(min(problem.blocks, _workers_that_pay(problem)))

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if isinstance(problem, Equation):
            self.check(problem, setup, problem.game, "a matrix game")
            if self.dual_step or not self.scale:
                raise InputError("pdhg's dual_step and scale are for programs, not for a game.")
            workers = len(setup.owned)
            shards: list[Shard] = [GameShard(problem, at, workers) for at in range(workers)]
            return GameIteration(problem, setup), shards
        needs = "linear, quadratic or l1 costs, with bounds and second-order cones"
        self.check(problem, setup, problem.costs.plain, needs)
        program = ShardedProgram(problem, setup)
        if (workers := len(setup.owned)) == _workers_that_pay(problem):
            notes = [*program.answer.notes, NO_MORE_WORKERS.format(workers)]
            program.answer = replace(program.answer, notes=notes)
        shards = list(map(ProgramShard, program.shared_out(problem)))
        return self.iteration(program, setup, self.dual_step, self.scale), shards


@dataclass(frozen=True, kw_only=True)
class PdhgIpm(PDHG):
    """`pdhg`, which hands over to an interior-point method where sparse factors are cheap."""

    name: ClassVar = "pdhg_ipm"
    solves: ClassVar = (LinearlyConstrained,)
    iteration: ClassVar = InteriorPointIteration


def _workers_that_pay(problem: Any) -> float:
    """Doubling them adds a step to a round's all-reduce. A large file needs their memory."""
    if not isinstance(problem, LinearlyConstrained) or problem.file:
        return math.inf
    entries = problem.work / 2 + COLUMN_OVERHEAD * problem.partition.dimension
    return float(max(ALWAYS_TAKEN, 2 ** math.floor(math.log2(entries / A_STEP))))
