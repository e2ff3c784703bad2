"""`Gx + g = 0` as a matrix that is split by rows, with a halo, and its preconditioners."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.core.blocks import Partition
from rayrbc.core.work import unmetered
from rayrbc.forms.equation.evidence import Evidence, of_rows
from rayrbc.forms.equation.rows import OperatorRows
from rayrbc.linalg.device_matrix import SPEED, DeviceMatrix
from rayrbc.linalg.fused import dot, numbers
from rayrbc.linalg.incomplete_lu import IncompleteLU
from rayrbc.linalg.layout import Layout
from rayrbc.linalg.preconditioners import (
    WORK_OF_A_ROW,
    BlockJacobi,
    FactorCost,
    Jacobi,
    factor_cost,
)
from rayrbc.linalg.row_products import RowProducts, threaded_axpy, threaded_dot
from rayrbc.linalg.sharded import each, gather, total
from rayrbc.linalg.sharded_matrix import Halo, ShardedMatrix
from rayrbc.linalg.slabs import scaled
from rayrbc.linalg.stacks import inner_products
from rayrbc.pieces.operators.affine import Affine
from rayrbc.protocol import Shard, Team
from rayrbc.solvers import minimum_norm
from rayrbc.solvers.conjugate_gradients import axpy
from rayrbc.solvers.scaling import even_by_sweeps

ASYMMETRY = 1e-11  # what rounding may leave in a symmetric matrix
SCALING_SWEEPS = 10
WORK_OF_A_STEP = 1e5  # its overhead, in multiply-adds
LARGEST_GATHERED = 3e7  # entries, of a matrix that one process factorises for least squares


class MatrixRows(Shard):
    """`matrix` is on the host, and has only the columns that these rows `read`."""

    def __init__(self, system: Affine, partition: Partition, owned: range) -> None:
        self.rows = OperatorRows(system, partition, owned)  # on the host

    def load(self) -> None:
        rows, device = self.rows, self.device
        rows.threads = self.threads
        rows.users_rows = rows.users_rows.load(rows.device)
        if device.on_host:  # elsewhere the judge needs no compiled code
            rows.warm_up()
        held: Any = rows.users_rows
        self.matrix, self.reads, self.first = _without_unread_columns(held.matrix, rows.span)
        self.bounds = rows.partition.bounds[rows.owned.start : rows.owned.stop + 1]
        self.bounds = self.bounds - rows.span.start
        self.rhs = -device.put(held.offset)
        self.stored = self.matrix if device.on_host else DeviceMatrix(self.matrix, device)
        self.product = (
            RowProducts(self.matrix, self.threads) if device.on_host else self.stored.whole
        )
        self.transposed = device.transposed(self.matrix if device.on_host else self.product)
        # A sweep is sequential, and for a dense matrix as dear as a product.
        self.preconditioner = (
            IncompleteLU(self.matrix, self.first, self.bounds, self.threads)
            if held.is_sparse and device.on_host
            else Jacobi(self.matrix, self.first, None if device.on_host else self.stored)
        )

    def evidence(self, x: Array) -> Evidence:
        """At the entries of `x` that these rows read."""
        return of_rows(self.stored, -self.rhs, x, self.threads)

    def storage(self) -> tuple[int, int]:
        """The entries, and whether they are stored as sparse."""
        return self.matrix.size, int(scipy.sparse.issparse(self.matrix))

    def probe(self, irrational: float) -> Array:
        """An irregular vector that a symmetric scaling of the matrix does not unbalance."""
        xp, span = self.device.xp, self.rows.span
        pattern = xp.arange(span.start + 1.0, span.stop + 1.0, device=self.rhs.device) * irrational
        return (pattern - xp.round(pattern)) * xp.sqrt(abs(self.preconditioner.inverses))

    def objective(self, x: Vector) -> float | None:
        return self.rows.objective(x)

    def mapped(self, change: Callable[[Vector], Vector]) -> Array:
        """The matrix with other entries in the same places."""
        if not scipy.sparse.issparse(matrix := self.matrix):
            return self.device.put(change(matrix))
        stored = change(matrix.data), matrix.indices, matrix.indptr
        return self.device.put(scipy.sparse.csr_array(stored, matrix.shape))

    def factor_costs(self) -> list[FactorCost]:
        return [factor_cost(self._diagonal_block(*ends)) for ends in pairwise(self.bounds)]

    def factors(self, rows: Array, columns: Array) -> BlockJacobi:
        rows, columns = self.device.get(rows), self.device.get(columns)
        blocks = [
            scaled(self._diagonal_block(top, stop), rows[top:stop], columns[top:stop])
            for top, stop in pairwise(self.bounds)
        ]
        return BlockJacobi(blocks, self.device, self.threads)

    def _diagonal_block(self, top: int, stop: int) -> Matrix:
        return self.matrix[top:stop, self.first + top : self.first + stop]


def _without_unread_columns(matrix: Matrix, span: slice) -> tuple[Matrix, slice | Indices, int]:
    """The matrix, the columns that it keeps, and where those of `span` begin among them."""
    height, width = matrix.shape
    if height == width or not scipy.sparse.issparse(matrix):
        return matrix, slice(0, width), span.start
    is_read = np.zeros(width, bool)
    is_read[matrix.indices] = is_read[span] = True
    places, reads = np.cumsum(is_read, dtype=matrix.indices.dtype) - 1, np.flatnonzero(is_read)
    stored = matrix.data, places[matrix.indices], matrix.indptr
    return scipy.sparse.csr_array(stored, (height, reads.size)), reads, int(places[span.start])


class LinearSystem:
    """`matrix @ x = rhs`. Vectors are sharded, except those of `least_squares`."""

    def __init__(self, team: Team, bounds: list[int]) -> None:
        self.shards, self.layout = team.shards, Layout(team.communicator, bounds)
        self.split, self.joined = self.layout.split, self.layout.joined
        shards, self.device = self.shards, team.communicator.shard_device
        self.halo = Halo(team.communicator, bounds, shards.reads)
        sides = shards.product, shards.transposed
        self.matrix = ShardedMatrix(*sides, True, self.device, self.halo, work=1.0)
        self.rhs, self.preconditioner = shards.rhs, shards.preconditioner
        self._threads = shards.threads
        self.axpy = partial(each, threaded_axpy, self._threads) if self.device.on_host else axpy
        self.dimension, (self.entries, self.is_sparse) = bounds[-1], total(shards.storage())
        self._factors: dict[bool, Any] = {}

        u, v = shards.probe(math.sqrt(2)), shards.probe(math.sqrt(3))
        of_u, of_v = self.matrix @ u, self.matrix @ v
        one, other, *own = numbers(*inner_products(v, of_u, u, of_v, u, of_u, v, of_v))
        self.is_symmetric = abs(one - other) <= ASYMMETRY * sum(map(abs, (one, *own)))

    def dot(self, x: Array, y: Array) -> Array:
        on_host = self.device.on_host
        return total(each(threaded_dot, self._threads, x, y)) if on_host else dot(x, y)

    def evidence(self, x: Array) -> Any:
        """The judge's, sharded."""
        return self.shards.evidence(self.halo.read(x))

    def reference_at(self, origin: Array) -> float:
        """The residual's norm there, or that of its terms if it is zero but for rounding."""
        terms = self.matrix @ origin
        residual = self.rhs - terms
        norm, size = map(math.sqrt, numbers(*inner_products(residual, residual, terms, terms)))
        return norm if norm > 1e-12 * size else size

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """Of the rows and the columns, which even out the matrix."""
        with unmetered():  # it is set-up, which a resumed run does again
            return even_by_sweeps(self._mapped, self._ones(), SCALING_SWEEPS)

    @cached_property
    def factor_cost(self) -> FactorCost:
        costs = [cost for own in gather(self.shards.factor_costs()) for cost in own]
        return FactorCost(sum(cost.work for cost in costs), all(cost.is_exact for cost in costs))

    def factor_steps(self, is_rough: bool = False) -> float:
        """What the factors cost, in steps of a solver. The rough figure is free, and too low."""
        a_step = (3 if self.is_sparse else 1) * self.entries + 10 * self.dimension + WORK_OF_A_STEP
        a_step /= 1 if self.device.on_host else SPEED  # the factors are always the host's
        return float(WORK_OF_A_ROW * self.dimension if is_rough else self.factor_cost.work) / a_step

    def factors(self, is_scaled: bool) -> Any:
        """Block Jacobi's preconditioner, for the matrix as it is or in its `scales`."""
        if is_scaled not in self._factors:
            self._factors.clear()  # so that only one set takes memory
            scales = self.scales if is_scaled else [self._ones()] * 2
            self._factors[is_scaled] = self.shards.factors(*scales)
        return self._factors[is_scaled]

    def least_squares(self, start: Vector, steps: int, factorise: bool) -> tuple[Vector, bool]:
        """The least-squares point that is nearest to `start`, and whether the rows contradict."""
        matrix, unsigned = self._for_whole(self.matrix), self._for_whole(self._mapped(np.abs))
        solve = None
        if factorise and self.entries <= LARGEST_GATHERED:
            parts = gather(self.shards.rows.users_rows.matrix)
            stack: Any = scipy.sparse.vstack if self.is_sparse else np.vstack
            solve = minimum_norm.by_factors(stack(parts))
        solve = solve or minimum_norm.by_products(matrix, unsigned, self.is_symmetric, steps)
        residual = self.joined(self.rhs) - matrix @ start
        move, is_inconsistent = minimum_norm.least_squares_move(matrix, unsigned, solve, residual)
        return start + move, is_inconsistent

    def _ones(self) -> Array:
        return namespace(self.rhs).ones_like(self.rhs)

    def _mapped(self, change: Callable[[Vector], Vector]) -> ShardedMatrix:
        parts = self.shards.mapped(change)
        transposed = each(self.device.transposed, parts)
        return replace(self.matrix, parts=parts, transposed_parts=transposed)

    def _for_whole(self, matrix: ShardedMatrix) -> LinearOperator:
        def times(side: ShardedMatrix) -> Callable[[Vector], Vector]:
            return lambda x: self.joined(side @ self.split(x))

        return LinearOperator((self.dimension,) * 2, times(matrix), times(matrix.T), dtype=float)
