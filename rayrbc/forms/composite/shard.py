"""The shard of every block method on a `Composite` problem."""

from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.collector import keep_freed_memory
from rayrbc.forms.blocks import shard
from rayrbc.forms.blocks.columns import ColumnShard
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Block
from rayrbc.forms.composite.by_columns import ColumnPart
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.views import CompositeBlock, CompositeMethod
from rayrbc.linalg.sharded import mapped
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.prox import Coordinatewise, Prox, from_terms


class CompositeShard(ColumnPart, ColumnShard):
    """Some columns, and the method's state for them."""

    own: Any
    rows: slice

    def __init__(self, method: BlockMethod, problem: Composite, owned: range, seed: int) -> None:
        ColumnPart.__init__(self, problem, owned)
        ColumnShard.__init__(self, method, owned, seed)
        self.partition, self.height = problem.partition, problem.columns.shape[0]
        self.rows = problem.columns.rows_of(self.span)
        self._penalties: dict[int, Prox] = {}

    def load(self) -> None:
        keep_freed_memory()
        ColumnPart.load(self)

    def view(self, basics: shard.Basics) -> Block:
        return CompositeBlock(*basics, self)

    def first_state(self, block: Any, x: Array) -> State:
        return State(x=x[self.span if self.method.batched else block.span])

    def select(self, span: slice) -> Matrix:
        return self.columns.select(span)

    @cached_property
    def loss_on_device(self) -> Loss:
        return self.loss.on_rows(slice(None), self.device)

    def penalty_of(self, number: int) -> Prox:
        if self.proxes:
            prox: Prox = self.proxes[number - self.owned.start]
            return prox
        if number not in self._penalties:
            terms = Coordinatewise(*(term[self.local(number)] for term in self.terms))
            self._penalties[number] = from_terms(terms)
        return self._penalties[number]

    def take_terms(self, terms: Coordinatewise) -> None:
        self.terms = terms
        vars(self).pop("proxes", None)

    def point(self) -> Vector:
        """`own.x` on the host. It may be the very array that the next round changes."""
        return self.device.get(self.own.x) if self.method.batched else self.own_x()

    def move_to(self, x: Vector) -> None:
        if x is not self.own.x:
            self.own.x = self.device.put(x.copy())

    def block_sizes(self) -> Vector:
        """What importance sampling goes by, from numbers that are at hand."""
        sizes = self.anchors if isinstance(self.loss, CountLoss) else self.metric
        return np.maximum.reduceat(sizes, self.bounds[:-1])

    def blocks_of(self, chosen: Any) -> Indices:
        """Those with a chosen coordinate, counted from this worker's first."""
        is_narrow = len(self.owned) == len(chosen)
        return np.flatnonzero(
            chosen if is_narrow else np.logical_or.reduceat(chosen, self.bounds[:-1])
        )

    def _update_batch(self, message: tuple[int, Any], blocks: Indices) -> Any:
        if self.rows.stop is None or not isinstance(self.method, CompositeMethod):
            return super()._update_batch(message, blocks)
        return mapped(
            self._all_rows, super()._update_batch(mapped(self._own_rows, message), blocks)
        )

    def _own_rows(self, value: Any) -> Any:
        return value if np.isscalar(value) else value[self.rows]

    def _all_rows(self, window: Array) -> Array:
        vector = self.device.xp.zeros(self.height, dtype=window.dtype, device=window.device)
        vector[self.rows] = window
        return vector
