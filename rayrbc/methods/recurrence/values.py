"""The sampled rows of `Gx` and `Gx⁻`, in the cheapest way that the operator allows."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector, namespace
from rayrbc.core.blocks import Partition
from rayrbc.core.saved import keys
from rayrbc.forms.equation.sharded import is_kept_by_columns
from rayrbc.forms.equation.views import EquationBatch
from rayrbc.methods.recurrence.iterate import LazyIterate
from rayrbc.pieces.operators.base import pick


class SampledValues:
    """One worker's. It keeps the `last` values of all its rows, with their round for each block."""

    saved = keys("last", "rounds")

    def __init__(self, batch: EquationBatch) -> None:
        shard = batch.shard
        self.last = namespace(shard.scales).zeros_like(shard.scales)
        self.rounds = np.full(len(batch.owned), -1)
        self.is_kept_by_columns = shard.device.on_host and is_kept_by_columns(shard.operator)
        self.products: list[_RunningProduct] = []
        self.reviews = -1

    def at(self, batch: EquationBatch, iterate: LazyIterate, count: int, reviews: int) -> Any:
        """At `x`, and with a `count` of 2 also at `x⁻`."""
        shard = batch.shard
        lags = iterate.lags[: count if iterate.count else 1]  # from a standstill, `x⁻` is `x`
        if shard.packed:
            lazy = iterate.anchor, iterate.velocity, *iterate.lags
            return shard.packed_values(batch.numbers, lazy, len(lags))
        if self.is_kept_by_columns:
            return self._by_columns(batch, iterate, lags, reviews)
        if shard.is_stochastic or (
            shard.operator.by_block and len(batch.numbers) < len(batch.owned)
        ):
            points = map(iterate.behind, lags)
            return [
                shard.beside_the_point(shard.evaluate_slices(at, batch.slices)) for at in points
            ]
        # All rows are evaluated anyway, so one round's `Gx` is the next one's `Gx⁻`.
        known = [self.last] if len(lags) == 2 and (self.rounds == batch.round - 1).all() else []
        points = map(iterate.behind, lags[:1] if known else lags)
        values = [shard.beside_the_point(shard.evaluate(point)) for point in points] + known
        self.last, self.rounds[:], first = values[0], batch.round, shard.span.start
        slices = [slice(rows.start - first, rows.stop - first) for rows in batch.slices]
        return [pick(own_rows, slices) for own_rows in values]

    def _by_columns(
        self, batch: EquationBatch, iterate: LazyIterate, lags: tuple[float, ...], reviews: int
    ) -> list[Vector]:
        """Every block needs all of a dense `Gx`, but only few columns have a new coordinate."""
        residual, vectors = batch.shard.operator, (iterate.anchor, iterate.velocity)
        forward, partition, slices = residual.operator, batch.shard.partition, batch.slices
        if reviews != self.reviews:  # so that rounding does not pile up
            self.products = [_RunningProduct(forward.matrix, partition, one) for one in vectors]
            self.reviews = reviews
        at_anchor, along = (times(one) for times, one in zip(self.products, vectors, strict=True))
        at_anchor = at_anchor + forward.offset
        return [
            residual.given_forward(iterate.behind(lag), at_anchor - lag * along, slices)
            for lag in lags
        ]


class _RunningProduct:
    """A matrix times a vector that changes in few blocks from call to call."""

    def __init__(self, matrix: Vector, partition: Partition, vector: Vector) -> None:
        self.matrix, self.partition = matrix, partition
        self.vector, self.product = vector.copy(), matrix @ vector

    def __call__(self, vector: Vector) -> Vector:
        change, partition = vector - self.vector, self.partition
        has_changed = np.logical_or.reduceat(change != 0, partition.bounds[:-1])
        if has_changed.all():
            self.product = self.matrix @ vector
        else:
            for columns in partition.runs(np.flatnonzero(has_changed)):
                self.product += self.matrix[:, columns] @ change[columns]
        self.vector[:] = vector
        return self.product
