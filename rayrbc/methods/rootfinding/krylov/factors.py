"""The strong block pass: each block is solved for its own coordinates, from a factorisation."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.linalg.scaling import scaled

MOST_FILL = 500  # entries a row, in the envelope of a block that is factorised exactly
SMALL_FACTORS = 3e7  # entries; such a block is factorised exactly whatever its fill
WORK_OF_A_ROW = 2000  # SuperLU's overhead, in multiply-adds
DENSE_SPEED = 10  # of a dense factorisation, over that of a product
SHIFTS = (0.0, 1e-3, 1.0)  # of a singular block's diagonal, in units that even it out
ROWS_FOR_THREADS = 20_000


class Price(NamedTuple):
    work: float  # in the multiply-adds of a product that would take as long
    is_exact: bool


def diagonal_blocks(matrix: Matrix, first: int, bounds: Indices) -> list[Matrix]:
    return [matrix[top:stop, first + top : first + stop] for top, stop in pairwise(bounds)]


def price_of(block: Matrix) -> Price:
    """For a sparse block, from the envelope of a banded order, which errs on the high side."""
    size = block.shape[0]
    if not scipy.sparse.issparse(block):
        return Price(size**3 / 3 / DENSE_SPEED, True)
    pattern = abs(block) + abs(block.T) + scipy.sparse.eye_array(size, format="csr")
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    is_exact = 2 * widths.sum() <= max(MOST_FILL * size, SMALL_FACTORS)
    return Price(float(np.square(widths, dtype=float).sum() + WORK_OF_A_ROW * size), is_exact)


class Factors:
    """Of the blocks in the given scales. It takes a residual whose rows are scaled likewise."""

    def __init__(
        self, blocks: list[Matrix], bounds: Indices, rows: Vector, columns: Vector, threads: int
    ) -> None:
        self.spans, self.columns = [slice(*ends) for ends in pairwise(bounds)], columns.copy()
        self.solvers = [
            _solver(scaled(block, rows[span], columns[span]))
            for block, span in zip(blocks, self.spans, strict=True)
        ]
        is_shared = min(threads, len(blocks)) > 1 and rows.size >= ROWS_FOR_THREADS
        self.each = ThreadPoolExecutor(threads).map if is_shared else map

    def __call__(self, residual: Vector, out: Vector) -> None:
        parts = self.each(lambda solve, span: solve(residual[span]), self.solvers, self.spans)
        np.concatenate(list(parts), out=out)
        out *= self.columns


def _solver(block: Matrix) -> Callable[[Vector], Vector]:
    size, factorise = block.shape[0], _dense_solver
    if scipy.sparse.issparse(block):
        is_exact = size**2 <= SMALL_FACTORS or price_of(block).is_exact
        factorise = _exact_solver if is_exact else _incomplete_solver
    signs = np.where(block.diagonal() < 0, -1.0, 1.0)
    for shift in SHIFTS:
        with suppress(RuntimeError):  # which is how SuperLU says "singular"
            return factorise(block + scipy.sparse.diags_array(shift * signs) if shift else block)
    return np.copy


def _exact_solver(block: Matrix) -> Callable[[Vector], Vector]:
    return splu(block.tocsc()).solve


def _incomplete_solver(block: Matrix) -> Callable[[Vector], Vector]:
    return spilu(block.tocsc()).solve


def _dense_solver(block: Matrix) -> Callable[[Vector], Vector]:
    factors, pivots, first_zero = scipy.linalg.lapack.dgetrf(block)
    if first_zero:
        raise RuntimeError("The block is singular.")
    return functools.partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)
