"""The mode, sampling and blocks that keep several cores busy on an equation."""

import math

from rayrbc.forms.equation.form import BLOCKS, Equation
from rayrbc.linalg.threads import WORK_FOR_A_THREAD
from rayrbc.methods.rootfinding.packed import rows_of
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator
from rayrbc.protocol import Arrangement
from rayrbc.samplings.distributions import Full, Nice

BLOCKS_FOR_A_WORKER = 4  # at least, so that shares can be balanced
LARGE = 1e6  # entries; a smaller sparse matrix runs on threads as it does on one


def can_sweep(operator: Operator) -> bool:
    return isinstance(operator, Affine) or bool(rows_of(operator, slice(0, 0)))


def for_workers(problem: Equation, workers: int, sweeps: bool) -> Arrangement:
    """All blocks at once: any other round would leave some workers waiting."""
    blocks = workers * math.ceil(max(BLOCKS / workers, BLOCKS_FOR_A_WORKER))
    return Arrangement(
        "sweeps" if sweeps else "sync", Full(), min(blocks, problem.partition.dimension)
    )


def for_threads(problem: Equation, threads: int, sweeps: bool) -> Arrangement:
    """Threads share out a round's rows, and meet twice in it, so rounds must not be short."""
    is_sparse = isinstance(problem.forward, Affine) and problem.forward.is_sparse
    if sweeps and is_sparse and problem.work >= LARGE:
        return Arrangement("sweeps", Full())
    size = math.ceil(4 * WORK_FOR_A_THREAD * threads * problem.blocks / max(problem.work, 1))
    is_too_fine = size >= 8 and 16 * size <= problem.blocks
    return Arrangement(sampling=Nice(size)) if is_too_fine else Arrangement()
