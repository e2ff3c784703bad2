"""`pdhg`, the default for matrix games, and `pdhg_ipm`, that for linear and quadratic programs.

Their rounds are in `solvers/pdhg.py`. Each of the two forms brings its own proximal maps and steps.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.forms.constrained.form import COLUMN_OVERHEAD, LinearlyConstrained
from rayrbc.forms.constrained.pdhg import ProgramIteration
from rayrbc.forms.constrained.pdhg_ipm import InteriorPointIteration
from rayrbc.forms.constrained.sharded_program import ProgramShard, ShardedProgram
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.pdhg import GameIteration, GameShard
from rayrbc.protocol import (
    A_MESSAGE,
    ALWAYS_TAKEN,
    Arrangement,
    Coordinator,
    Setup,
    Shard,
    WholeVectorMethod,
)


@dataclass(frozen=True, kw_only=True)
class PDHG(WholeVectorMethod):
    """The method `pdhg`: the primal-dual hybrid gradient method, for programs and matrix games.

    It uses Halpern's iteration with reflection and restarts, after Lu, Peng and Yang's cuPDLPx.
    Every round updates all variables, with one product by the matrix and one by its transpose. The
    rounds need no factorisation, so their work and memory are divided among the workers, and they
    run on GPUs. A program may have linear, quadratic and `l1` costs, bounds and second-order cones.
    The mode is always `sync`.

    A Hessian takes one more product in each round, as in Chen, Sun, Yuan, Zhang and Zhao's HPR-QP.
    The number of rounds grows as the square root of its condition number, once its diagonal is
    scaled to 1. From a condition number of about 1e8, use `PdhgIpm`.

    On several workers, each owns some of a program's columns, with about equally many nonzeros. If
    those columns touch most rows, each round takes one all-reduce of `Ax`. If they touch few rows,
    as in a model of many periods, only neighbouring workers exchange entries. If you ask for more
    than eight workers, the method may use fewer, because their messages would cost more than they
    save. It uses the largest power of two that leaves each worker about 100,000 nonzeros, and a
    note says so. Threads share a product once it has 200,000 nonzeros, and at least four for each
    row. Threads do not change the iterates, and workers change them only by rounding.

    Args:
        dual_step: A fixed dual step `σ`, which also keeps the scaling fixed. By default the dual
            step is balanced against the primal steps at each restart. It is for programs only.
        scale: Whether to scale a program's rows and columns. False leaves them in your units. It is
            for programs only.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.constrained([[1, 1]], [3], cost=[1, 2], lower=0, upper=2)
        >>> rayrbc.solve(problem, rayrbc.methods.PDHG()).x.round(4).tolist()
        [2.0, 1.0]
    """

    dual_step: float | None = None
    scale: bool = True

    name = "pdhg"
    solves: ClassVar[Any] = (Equation, LinearlyConstrained)
    iteration = ProgramIteration

    def __post_init__(self) -> None:
        check_flags(scale=self.scale)
        if self.dual_step is not None:
            check_positive("algorithm.dual_step", self.dual_step)

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        workers = int(min(workers, _workers_that_pay(problem)))
        is_shared_out = isinstance(problem, LinearlyConstrained) and workers > 1
        return problem.in_full_rounds(workers) if is_shared_out else Arrangement()

    def most_workers(self, problem: Any, mode: str) -> int:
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
        shards = list(map(ProgramShard, program.shared_out(problem)))
        return self.iteration(program, setup, self.dual_step, self.scale), shards


@dataclass(frozen=True, kw_only=True)
class PdhgIpm(PDHG):
    """The method `pdhg_ipm`: `pdhg`, followed by an interior-point method if that is cheaper.

    This is the default for linear, quadratic and second-order cone programs on CPUs.
    Ill-conditioned constraints, such as those of a control problem, can take `pdhg` millions of
    rounds, although their sparse factorisation is cheap. So this method runs `pdhg`, and from time
    to time compares the rounds that seem to remain with the estimated cost of Mehrotra's
    interior-point method. Once the interior-point method looks cheaper, it takes over, from its own
    starting point.

    - A small program switches after 20 rounds. One with second-order cones switches later, so the
      rounds solve most small ones alone.
    - A program never switches if it has more than 1e7 nonzeros, if its factor is estimated at more
      than 1e8 entries, or if the workers read its file in parts.
    - The first worker gathers the whole program and factorises it on one CPU thread, while the
      others wait. Use `PDHG` to keep the memory and the work divided.
    - The interior-point solution replaces the iterate only if it is better. The rounds continue if
      it misses the tolerance, or if it is so large (about 1e8 times the data) that rounding could
      hide a violated row.
    - If there are many solutions, the one returned lies inside the set of solutions, and not at a
      vertex. Duals that are not unique may differ between numbers of workers.
    - If the interior-point method fails, it looks for a certificate that the program is infeasible
      or unbounded.
    - Budgets and Ctrl-C take effect between two interior-point steps. The run then returns the
      point that the rounds had reached, and a resumed run begins the steps again.

    `result.summary["interior_point_steps"]` counts the steps. Their cost is included in the run's
    `work`, but not in its `passes`.

    Args:
        dual_step: A fixed dual step `σ` for the rounds, as in `PDHG`. By default it adapts.
        scale: Whether the rounds scale the rows and columns, as in `PDHG`.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.constrained([[1, 1]], [3], cost=[1, 2], lower=0, upper=2)
        >>> rayrbc.solve(problem, rayrbc.methods.PdhgIpm()).x.round(4).tolist()
        [2.0, 1.0]
    """

    name = "pdhg_ipm"
    solves = (LinearlyConstrained,)
    iteration = InteriorPointIteration


def _workers_that_pay(problem: Any) -> float:
    """Doubling them adds a step to a round's all-reduce. A large file needs their memory."""
    if not isinstance(problem, LinearlyConstrained) or problem.file:
        return math.inf
    entries = problem.work / 2 + COLUMN_OVERHEAD * problem.partition.dimension
    return float(max(ALWAYS_TAKEN, 2 ** math.floor(math.log2(entries / A_MESSAGE))))
