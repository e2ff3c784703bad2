"""Non-negative matrix factorisation under the KL divergence."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError, check_count, check_limit
from rayrbc.forms.factorisation import Factorisation
from rayrbc.problems.sizes import MOST_EMPTY, MOST_FACTORS, MOST_RANK
from rayrbc.readers.files import PathLike
from rayrbc.readers.inputs import matrix_from

GENERATED_SHAPE = (120, 80)


def nmf(
    matrix: Matrix | PathLike | None = None,
    *,
    rank: int = 5,
    seed: int = 0,
    header: bool | None = None,
) -> Factorisation:
    """Non-negative matrix factorisation, under the Kullback-Leibler divergence.

    It minimises `KL(matrix, WH)` over `W, H ≥ 0`. This is not convex, so a run ends at a stationary
    point that depends on `seed`. The work grows with the number of non-zero entries. The methods
    `rbcd` and `bpg` solve it, and `rbcd` also runs asynchronously.

    Args:
        matrix: A non-negative array, dense or sparse, or a file. By default, counts of the
            given rank are generated.
        rank: The number of components, each of which is a block. It is at most 10,000, and `W`
            and `H` may have 200 million entries together. The rank times the number of empty
            rows and columns is at most 5 million.
        seed: The seed of the start, and of the generated counts.
        header: Whether the first row of a text table holds names. By default this is detected.

    Returns:
        The problem. Its solution holds `W` and `H`. Row `k` of `x` is `W[:, k]` followed by
        `H[k]`.

    Examples:
        >>> import rayrbc
        >>> result = rayrbc.solve(rayrbc.problems.nmf([[1.0, 2.0], [3.0, 6.0]], rank=1))
        >>> (result.solution["W"] @ result.solution["H"]).round(2).tolist()
        [[1.0, 2.0], [3.0, 6.0]]
    """
    check_count("rank", rank, most=MOST_RANK)
    check_count("problem.seed", seed, least=0)
    rng = np.random.default_rng(seed)
    if matrix is None:
        left, right = (rng.gamma(0.5, 4.0, (rank, size)) for size in GENERATED_SHAPE)
        matrix = rng.poisson(left.T @ right)
    matrix = matrix_from("matrix", matrix, header)
    lines = sum(matrix.shape)
    check_limit("rank times the rows and columns", rank * lines, MOST_FACTORS)
    check_limit(
        "rank times the empty rows and columns", rank * (lines - 2 * matrix.size), MOST_EMPTY
    )
    counts = _nonzeros(matrix)
    if not counts.nnz:
        raise InputError("matrix is zero everywhere, so there is nothing to factorise.")
    if counts.data.min() < 0:
        entries = counts.tocoo()
        at = np.argmax(entries.data < 0)
        raise InputError(
            f"matrix must be non-negative, but holds {entries.data[at]:g} in row "
            f"{entries.row[at] + 1}, column {entries.col[at] + 1} (counting from 1)."
        )
    # The best fit of rank one, shared out unevenly among the components.
    margins = np.concatenate([counts.sum(axis=1), counts.sum(axis=0)])
    shares = rng.uniform(0.5, 1.5, (rank, len(margins)))
    problem = Factorisation(counts, shares * margins / np.sqrt(rank * counts.sum()))
    problem.sources = {"start": (rank, seed)}
    return problem


def _nonzeros(matrix: Matrix) -> Matrix:
    """A copy in CSR. SciPy takes a dense matrix through COO, which can outlast a run on a GPU."""
    if scipy.sparse.issparse(matrix):
        counts = scipy.sparse.csr_array(matrix, copy=True)
        counts.eliminate_zeros()
        return counts
    kept, width = matrix != 0, matrix.shape[1]
    starts = np.r_[0, np.cumsum(np.count_nonzero(kept, axis=1))]
    index = np.int32 if max(starts[-1], *matrix.shape) < 2**31 else np.int64
    columns = np.broadcast_to(np.arange(width, dtype=index), matrix.shape)[kept]
    return scipy.sparse.csr_array((matrix[kept], columns, starts.astype(index)), matrix.shape)
