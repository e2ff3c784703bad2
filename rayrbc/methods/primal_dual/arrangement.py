"""When rounds that move every block pay, since only they keep several cores busy."""

import scipy.sparse

from rayrbc.forms.constrained.form import DEFAULT_BLOCKS, LinearlyConstrained
from rayrbc.linalg.norms import largest_eigenvalue, probe
from rayrbc.linalg.products import groups_for
from rayrbc.linalg.scaling import scaled
from rayrbc.protocol import Arrangement
from rayrbc.samplings.distributions import Full

BLOCKS_A_WORKER = 8  # so that shares of whole blocks can be even
MOST_OVERLAP = 5.0  # full rounds take steps that are shorter by its root


def arrangement(problem: LinearlyConstrained, workers: int, threads: int) -> Arrangement:
    if workers > 1:
        blocks = BLOCKS_A_WORKER * workers
        return Arrangement(sampling=Full(), blocks=blocks if blocks > DEFAULT_BLOCKS else None)
    matrix = problem.matrix
    if threads == 1 or not (scipy.sparse.issparse(matrix) and problem.costs.plain):
        return Arrangement()
    whole, one_block = (groups_for(matrix.nnz / n, matrix.shape[0]) for n in (1, problem.blocks))
    if whole == 1 or one_block > 1 or _overlap(problem) > MOST_OVERLAP:
        return Arrangement()
    return Arrangement(sampling=Full())


def _overlap(problem: LinearlyConstrained) -> float:
    """Roughly `‖A‖²` over that of the stiffest block, in the method's scales."""
    units, partition = problem.program.units, problem.partition
    even = scaled(problem.matrix, units.rows, units.columns)

    def squared_norm(span: slice) -> float:
        part = even[:, span]
        return largest_eigenvalue(lambda vector: part.T @ (part @ vector), probe(span))

    blocks = range(0, problem.blocks, -(-problem.blocks // DEFAULT_BLOCKS))
    return squared_norm(slice(0, partition.dimension)) / max(
        squared_norm(partition[i]) for i in blocks
    )
