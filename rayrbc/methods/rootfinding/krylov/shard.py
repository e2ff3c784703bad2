"""The owner of some rows of a linear system, and of those rows of every vector."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Device, Indices, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.linalg.row_products import RowProducts
from rayrbc.methods.rootfinding.krylov.factors import Factors, Price, diagonal_blocks, price_of
from rayrbc.methods.rootfinding.krylov.sweep import Diagonal, Sweep, largest_in_rows
from rayrbc.methods.rootfinding.krylov.vectors import (
    COLUMNS,
    FRESH,
    ROWS,
    SHOWN,
    Pair,
    Step,
    T,
    Vectors,
    Z,
)
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.methods.rootfinding.seams import Entries, needed_by
from rayrbc.pieces.operators.affine import Affine


class Product(NamedTuple):
    """A round's work: `target = G·source`, and then these inner products."""

    source: int
    target: int
    pairs: Sequence[Pair]


class KrylovShard(RowOwner):
    """`entries` are always those of other shards that its rows touch. Only products use a GPU."""

    saved = keys(vectors="vectors.stored")

    def load(self) -> None:
        self.multiplier, self.device = self.device, Device()
        super().load()
        assert isinstance(self.operator, Affine)
        self.matrix, self.offset = self.operator.matrix, self.operator.offset
        self.vectors = Vectors(self.own_bounds, self.threads)
        self.product, self.needs = self._products_with(self.matrix)
        self.whole = np.zeros(self.partition.dimension)
        self.is_weighted = False  # whether residuals and products have their rows scaled
        self.factors: Factors | None = None
        self.uses_factors = False
        self.sweep = (
            Sweep(self.matrix, self.span.start, self.own_bounds, self.threads)
            if self.operator.is_sparse
            else Diagonal(self.matrix, self.span.start)
        )

    def survey(self) -> tuple[Entries, int, bool]:
        """What these rows need of the others, their entries, and whether they are sparse."""
        return self.needs, self.matrix.size, scipy.sparse.issparse(self.matrix)

    def update(self, message: tuple[Vector, Product], blocks: Indices | None) -> Vector:
        entries, (source, target, pairs) = message
        slots = self.vectors.slots
        self.product(self._spread_out(slots[source], entries, self.needs), slots[target])
        if self.is_weighted:
            slots[target] *= slots[ROWS]
        return self.vectors.run((), pairs)

    def run(self, steps: Sequence[Step], pairs: Sequence[Pair]) -> Vector:
        return self.vectors.run(steps, pairs)

    def precondition(self, source: int) -> None:
        """`Z` becomes the move that a pass over the blocks makes for this residual."""
        slots = self.vectors.slots
        block_pass = self.factors if self.factors and self.uses_factors else self.sweep
        block_pass(slots[source], slots[Z])

    def residual(self, entries: Vector) -> Vector:
        """Of `SHOWN`, into `FRESH`. Return its squares in the user's units and in even ones."""
        slots = self.vectors.slots
        fresh = self.product(self._spread_out(slots[SHOWN], entries, self.needs), slots[FRESH])
        np.subtract(-self.offset, fresh, out=fresh)
        plain = self.vectors.run((), [(FRESH, FRESH)])
        if not self.is_weighted:
            return np.hstack([plain, plain])
        fresh *= slots[ROWS]
        return np.hstack([plain, self.vectors.run((), [(FRESH, FRESH)])])

    def evaluate(self, point: Vector) -> Vector:
        return self.product(point) + self.offset if point.any() else self.offset

    def times(self, vector: Vector) -> Vector:
        return np.array(self.product(vector))

    def transposed_times(self, own: Vector, unsigned: bool) -> Vector:
        return np.asarray(np.abs(own) @ abs(self.matrix) if unsigned else own @ self.matrix)

    def part(self, slot: int, entries: Entries | None = None) -> Vector:
        return self.vectors.slots[slot][self.gives if entries is None else entries].copy()

    def give(self, entries: Entries) -> None:
        self.gives = entries

    def place(self, slot: int, own: Vector) -> None:
        self.vectors.slots[slot] = own

    def place_probes(self, first: int, second: int) -> None:
        """Two unrelated vectors that a symmetric scaling of the matrix does not unbalance."""
        sizes, rows = (
            np.sqrt(np.abs(self.sweep.inverses)),
            np.arange(self.span.start, self.span.stop),
        )
        for slot, irrational in ((first, math.sqrt(2)), (second, math.sqrt(3))):
            self.place(slot, sizes * (np.modf(irrational * (rows + 1))[0] - 0.5))

    def prices(self) -> list[Price]:
        return [price_of(block) for block in self._blocks()]

    def take_up(self, slots: int, uses_factors: bool, is_weighted: bool) -> None:
        """Get ready for a rung of the ladder."""
        self.vectors.reserve(slots)
        if is_weighted != self.is_weighted:
            self.factors = None
        self.uses_factors, self.is_weighted = uses_factors, is_weighted
        if uses_factors and not self.factors:
            scales = self.vectors.slots[[ROWS, COLUMNS]]
            rows, columns = scales if is_weighted else np.ones_like(scales)
            self.factors = Factors(self._blocks(), self.own_bounds, rows, columns, self.threads)

    def even_out_rows(self) -> None:
        """For a matrix that is too large to be evened out as a whole."""
        largest = largest_in_rows(self.matrix)
        self.place(ROWS, 1 / np.where(largest > 0, largest, 1.0))

    def columns(self, span: slice) -> Matrix:
        return self.matrix[:, span]

    def take_transposed(self, rows: Matrix) -> Entries:
        """Hold the same rows of `Gᵀ`, and say what they need."""
        self.transposed, self.needs_transposed = self._products_with(rows)
        return self.needs_transposed

    def weigh(self, source: int, entries: Entries) -> Vector:
        """Begin a product with `Gᵀ`."""
        slots = self.vectors.slots
        np.multiply(slots[source], slots[ROWS], out=slots[Z])
        return self.part(Z, entries)

    def multiply_transposed(self, entries: Vector) -> None:
        """End it: `T` is the gradient of the residual's squares, and `Z` the move that it asks."""
        slots = self.vectors.slots
        self.transposed(self._spread_out(slots[Z], entries, self.needs_transposed), slots[T])
        np.multiply(slots[COLUMNS] ** 2, slots[T], out=slots[Z])

    def _blocks(self) -> list[Matrix]:
        return diagonal_blocks(self.matrix, self.span.start, self.own_bounds)

    def _products_with(self, rows: Matrix) -> tuple[RowProducts, Entries]:
        columns = rows.indices if scipy.sparse.issparse(rows) else None
        needs = needed_by(columns, self.span, self.partition.dimension)
        return RowProducts(rows, self.multiplier, self.threads), needs

    def _spread_out(self, own: Vector, entries: Vector, needs: Entries) -> Vector:
        if own.size == self.whole.size:
            return own
        self.whole[needs], self.whole[self.span] = entries, own
        return self.whole
