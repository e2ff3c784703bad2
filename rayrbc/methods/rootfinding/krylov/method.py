"""The default method for linear systems."""

import math
from dataclasses import dataclass

from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.gauge import check_squares
from rayrbc.methods.rootfinding.krylov.coordinator import KrylovCoordinator
from rayrbc.methods.rootfinding.krylov.shard import KrylovShard
from rayrbc.methods.rootfinding.whole import AllBlocksAtOnce
from rayrbc.pieces.operators.affine import Affine
from rayrbc.protocol import Arrangement, Coordinator, Setup, Shard

ENTRIES_OF_A_SPARSE_BLOCK, ROWS_OF_A_DENSE_BLOCK = 2e5, 8192
MOST_BLOCKS = 64  # unless there are more workers


@dataclass(frozen=True, kw_only=True)
class Krylov(AllBlocksAtOnce):
    """Conjugate gradients, BiCGSTAB or GMRES around a pass over the blocks, for `Gx + g = 0`."""

    name = "krylov"
    always_arranges = True

    def arrange(self, problem: Equation, workers: int, threads: int) -> Arrangement:
        """The larger the blocks, the stronger a pass. Threads change neither."""
        dimension, system = problem.partition.dimension, problem.forward
        wanted = dimension / ROWS_OF_A_DENSE_BLOCK * 2
        if isinstance(system, Affine) and system.is_sparse:
            wanted = problem.work / ENTRIES_OF_A_SPARSE_BLOCK * 2
        blocks = min(2 ** int(math.log2(max(wanted, 1))), MOST_BLOCKS)
        blocks = min(workers * math.ceil(blocks / workers), dimension)
        return Arrangement(blocks=None if problem.with_blocks(blocks) is problem else blocks)

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        needs = "a linear system, which is an Affine operator without a proximal map"
        self.check(problem, setup, problem.criteria.is_linear_system, needs)
        assert isinstance(problem.forward, Affine)
        check_squares("The offset", problem.forward.offset)
        shards = [KrylovShard(problem.forward, None, problem.partition, o) for o in setup.owned]
        return KrylovCoordinator(problem, setup), [*shards]
