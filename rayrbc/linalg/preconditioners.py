"""Jacobi's preconditioner, and its block form, which solves each diagonal block by LU factors."""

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

from rayrbc.core.arrays import Array, Device, Matrix, Vector, dense
from rayrbc.linalg.device_matrix import DeviceMatrix

LEAST_DIAGONAL = 1e-12  # as a share of its row's largest entry, which replaces a smaller one
MOST_FILL = 500  # entries a row, in the envelope of a block that is factorised exactly
SMALL_FACTORS = 3e7  # entries; such a block is factorised exactly whatever its fill
WORK_OF_A_ROW = 2000  # SuperLU's overhead, in multiply-adds
DENSE_SPEED = 10  # of a dense factorisation, over that of a product
SHIFTS = (0.0, 1e-3, 1.0)  # of a singular block's diagonal, in units that even it out
ROWS_FOR_THREADS = 20_000


class Jacobi:
    """For rows whose diagonal begins in column `first`. A device may hold a copy of them."""

    def __init__(self, matrix: Matrix, first: int, there: DeviceMatrix | None) -> None:
        device = there.device if there else Device()
        if there:
            xp, entries = device.xp, there.entries
            is_dense = there.starts is None
            pivots = device.put(matrix.diagonal(first)) if is_dense else there.whole.diagonal(first)
            top = max(float(xp.max(entries)), -float(xp.min(entries))) if entries.size else 0.0
            if float(xp.min(abs(pivots))) > LEAST_DIAGONAL * top:  # then no row needs a look
                self.inverses = 1 / pivots
                return
        diagonal = matrix.diagonal(first)
        largest = np.maximum(dense(matrix.max(axis=1)), -dense(matrix.min(axis=1)))
        pivots = np.where(np.abs(diagonal) > LEAST_DIAGONAL * largest, diagonal, largest)
        self.inverses = device.put(1 / np.where(pivots == 0, 1.0, pivots))

    def __call__(self, residual: Array) -> Array:
        return self.inverses * residual


class BlockJacobi:
    """The factors are on the host. They are incomplete where exact ones would be too large."""

    def __init__(self, blocks: list[Matrix], device: Device, threads: int) -> None:
        bounds = np.cumsum([0, *(block.shape[0] for block in blocks)])
        self.spans = [slice(*ends) for ends in pairwise(bounds)]
        self.solvers, self.device = [_solver(block) for block in blocks], device
        is_shared = min(threads, len(blocks)) > 1 and bounds[-1] >= ROWS_FOR_THREADS
        self.map = ThreadPoolExecutor(threads).map if is_shared else map

    def __call__(self, residual: Array) -> Array:
        residual = self.device.get(residual)
        parts = self.map(lambda solve, span: solve(residual[span]), self.solvers, self.spans)
        return self.device.put(np.concatenate(list(parts)))


class FactorCost(NamedTuple):
    work: float  # in the multiply-adds of a product that would take as long
    is_exact: bool


def factor_cost(block: Matrix) -> FactorCost:
    """For a sparse block, from the envelope of a banded order, which errs on the high side."""
    size = block.shape[0]
    if not scipy.sparse.issparse(block):
        return FactorCost(size**3 / 3 / DENSE_SPEED, True)
    pattern = abs(block) + abs(block.T) + scipy.sparse.eye_array(size, format="csr")
    places = np.argsort(reverse_cuthill_mckee(pattern, symmetric_mode=True))
    widths = places - np.minimum.reduceat(places[pattern.indices], pattern.indptr[:-1])
    is_exact = 2 * widths.sum() <= max(MOST_FILL * size, SMALL_FACTORS)
    return FactorCost(float(np.square(widths, dtype=float).sum() + WORK_OF_A_ROW * size), is_exact)


def _solver(block: Matrix) -> Callable[[Vector], Vector]:
    is_sparse, size = scipy.sparse.issparse(block), block.shape[0]
    sparse_lu = splu if size**2 <= SMALL_FACTORS or factor_cost(block).is_exact else spilu
    signs = np.where(block.diagonal() < 0, -1.0, 1.0)
    for shift in SHIFTS:
        shifted = block + scipy.sparse.diags_array(shift * signs) if shift else block
        with suppress(RuntimeError):  # which is how SuperLU says "singular"
            return sparse_lu(shifted.tocsc()).solve if is_sparse else _dense_solver(shifted)
    return np.copy


def _dense_solver(block: Matrix) -> Callable[[Vector], Vector]:
    factors, pivots, first_zero = scipy.linalg.lapack.dgetrf(block)
    if first_zero:
        raise RuntimeError("The block is singular.")
    return functools.partial(scipy.linalg.lu_solve, (factors, pivots), check_finite=False)
