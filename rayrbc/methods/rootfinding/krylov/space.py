"""The coordinator's handle on the vectors that the shards hold."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.forms.equation.formulation import LARGEST_RESCALED
from rayrbc.forms.equation.units import equilibrated
from rayrbc.methods.rootfinding.krylov.factors import Price
from rayrbc.methods.rootfinding.krylov.shard import KrylovShard, Product
from rayrbc.methods.rootfinding.krylov.vectors import COLUMNS, ROWS, SHOWN, P, Pair, Q, Step, T, Z
from rayrbc.methods.rootfinding.seams import Seams
from rayrbc.methods.rootfinding.tiles import total
from rayrbc.methods.rootfinding.trail import Sizes
from rayrbc.protocol import Team

ASYMMETRY = 1e-11  # what rounding may leave in a symmetric matrix
EVENING_SWEEPS = 10
NO_ENTRIES = np.empty(0)


class Space:
    """Steps need no answer, so they ride on the next exchange."""

    def __init__(self, team: Team, spans: list[slice]) -> None:
        self.team, self.spans, self.dimension = team, spans, spans[-1].stop
        needs, entries, are_sparse = zip(*team.ask(KrylovShard.survey), strict=True)
        self.seams, self.entries, self.is_sparse = (
            Seams([*needs], spans),
            sum(entries),
            are_sparse[0],
        )
        self.transposed_seams: Seams | None = None
        team.tell_each(KrylovShard.give, dict(enumerate(zip(self.seams.gives))))

    def set(self, *steps: Step) -> None:
        self.team.tell(KrylovShard.run, steps, ())

    def copy(self, target: int, source: int) -> None:
        self.set((target, 0.0, 1.0, source))

    def dots(self, *pairs: Pair, after: Sequence[Step] = ()) -> list[float]:
        return total(self.team.ask(KrylovShard.run, after, pairs)).tolist()

    def precondition(self, source: int) -> None:
        """Into `Z`."""
        self.team.tell(KrylovShard.precondition, source)

    def entries_of(self, slot: int) -> list[Vector]:
        """What each shard needs of the others' for a product."""
        if self.team.size == 1:
            return [NO_ENTRIES]
        board = np.concatenate(self.team.ask(KrylovShard.part, slot))
        return [board[places] for places in self.seams.places]

    def multiply(self, product: Product) -> list[float]:
        calls = {
            worker: ((entries, product), None)
            for worker, entries in enumerate(self.entries_of(product.source))
        }
        return total(self.team.ask_each(KrylovShard.update, calls)).tolist()

    def multiply_transposed(self, source: int) -> None:
        """Into `T`, and in the columns' scales into `Z`."""
        seams = self.transposed_seams = self.transposed_seams or self._transpose()
        calls = {worker: (source, gives) for worker, gives in enumerate(seams.gives)}
        board = np.concatenate(self.team.ask_each(KrylovShard.weigh, calls))
        entries = {worker: (board[places],) for worker, places in enumerate(seams.places)}
        self.team.tell_each(KrylovShard.multiply_transposed, entries)

    def times(self, vector: Vector) -> Vector:
        """`G` times a whole vector of the driver's."""
        return np.concatenate(self.team.ask(KrylovShard.times, vector))

    def transposed_times(self, vector: Vector, unsigned: bool = False) -> Vector:
        """The same for `Gᵀ`, or the size of the terms of that."""
        calls = {worker: (vector[span], unsigned) for worker, span in enumerate(self.spans)}
        return np.asarray(sum(self.team.ask_each(KrylovShard.transposed_times, calls)))

    def residual(self) -> Sizes:
        """Of `SHOWN`, into `FRESH`."""
        calls = dict(enumerate(zip(self.entries_of(SHOWN))))
        return Sizes(*map(math.sqrt, total(self.team.ask_each(KrylovShard.residual, calls))))

    def place(self, slot: int, vector: Vector) -> None:
        calls = {worker: (slot, vector[span]) for worker, span in enumerate(self.spans)}
        self.team.tell_each(KrylovShard.place, calls)

    def gather(self, slot: int) -> Vector:
        parts = self.team.ask(KrylovShard.part, slot, slice(None))
        return np.concatenate(parts)

    def is_symmetric(self) -> bool:
        """Whether `uᵀGv = vᵀGu` for two probes."""
        self.team.tell(KrylovShard.place_probes, P, Z)
        one, first = self.multiply(Product(P, Q, [(Z, Q), (P, Q)]))
        other, second = self.multiply(Product(Z, T, [(P, T), (Z, T)]))
        return abs(one - other) <= ASYMMETRY * (abs(first) + abs(second) + abs(one))

    def price_of_factors(self) -> Price:
        prices = [price for own in self.team.ask(KrylovShard.prices) for price in own]
        return Price(sum(price.work for price in prices), all(price.is_exact for price in prices))

    def even_out(self) -> None:
        """Find the scales of the rows and columns."""
        if self.entries > LARGEST_RESCALED:
            self.team.tell(KrylovShard.even_out_rows)
            return
        rows, columns = equilibrated(abs(self.columns(slice(None))), EVENING_SWEEPS)
        self.place(ROWS, rows)
        self.place(COLUMNS, columns)

    def columns(self, span: slice) -> Matrix:
        parts = self.team.ask(KrylovShard.columns, span)
        if len(parts) == 1:
            return parts[0]
        return scipy.sparse.vstack(parts, format="csr") if self.is_sparse else np.vstack(parts)

    def _transpose(self) -> Seams:
        """A shard's worth at a time passes through here."""
        needs = []
        for worker, span in enumerate(self.spans):
            rows = self.columns(span).T
            rows = rows.tocsr() if self.is_sparse else np.ascontiguousarray(rows)
            needs += self.team.ask_each(KrylovShard.take_transposed, {worker: (rows,)})
        return Seams(needs, self.spans)
