"""A matrix that is split by rows or by columns, whose products do the communicating.

Split by rows, `A @ x` takes a whole vector and gives a sharded one, and `A.T @ u` sums over the
shards. Split by columns it is the other way round. With a halo both sides are sharded, and only
neighbours exchange entries.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices
from rayrbc.core.work import A_PRODUCT, spend
from rayrbc.linalg.sharded import Communicator, Sharded, each, gather, total


@dataclass(frozen=True)
class ShardedMatrix:
    """A part is anything with `@`, such as a dense or sparse matrix on the shards' device."""

    parts: Any
    transposed_parts: Any
    by_rows: bool
    device: Device
    halo: "Halo | None" = None  # says which columns a part of rows has, or which rows
    work: float = A_PRODUCT  # of a product, in passes

    @classmethod
    def of(
        cls, parts: Any, *, by_rows: bool, device: Device, halo: "Halo | None" = None
    ) -> "ShardedMatrix":
        return cls(parts, each(device.transposed, parts), by_rows, device, halo)

    @cached_property
    def T(self) -> "ShardedMatrix":
        parts, transposed = self.transposed_parts, self.parts
        return replace(self, parts=parts, transposed_parts=transposed, by_rows=not self.by_rows)

    def __matmul__(self, vector: Array) -> Array:
        spend(self.work)
        if self.by_rows:
            vector = self.halo.read(vector) if self.halo else vector
            return each(_product, self.parts, vector, self.device)
        products = each(_product, self.parts, vector, self.device)
        return self.halo.add(products) if self.halo else total(products)


def _product(part: Any, vector: Array, device: Device) -> Array:
    return part @ (device.put(vector) if isinstance(vector, np.ndarray) else vector)


class Halo:
    """Which entries of a sharded vector each shard reads: of its own part, and of its neighbours'.

    Shard `k` owns `bounds[k]:bounds[k + 1]`. `reads` is sharded: a slice, or sorted indices.
    """

    def __init__(
        self,
        communicator: Communicator,
        bounds: Sequence[int] | Indices,
        reads: Any,
        device: Device | None = None,  # of the vectors, unless it is that of the shards
    ) -> None:
        self.communicator, device = communicator, device or communicator.shard_device
        wanted = each(_by_owner, reads, np.asarray(bounds))
        self.owners = gather(each(list, wanted))
        self.readers: list[list[int]] = [[] for _ in self.owners]
        for reader, owners in enumerate(self.owners):
            for owner in owners:
                self.readers[owner].append(reader)
        lengths = communicator.scatter(np.diff(bounds).tolist())
        self.routes = each(_Routes, wanted, self._exchange(wanted, self.readers), lengths, device)

    def read(self, vector: Array) -> Array:
        """On each shard, `vector[reads]`."""
        outgoing = each(_Routes.for_readers, self.routes, vector)
        return each(_Routes.joined, self.routes, self._exchange(outgoing, self.owners))

    def add(self, values: Array) -> Array:
        """The transpose of `read`: every shard's values, summed at the owners of their entries."""
        outgoing = each(_Routes.for_owners, self.routes, values)
        return each(_Routes.summed, self.routes, self._exchange(outgoing, self.readers))

    def _exchange(self, outgoing: Any, senders: list[list[int]]) -> Any:
        is_sharded = isinstance(outgoing, Sharded)
        return self.communicator.exchange(outgoing, senders) if is_sharded else outgoing


def _by_owner(reads: slice | Indices, bounds: Indices) -> dict[int, range | Indices]:
    """The entries that are wanted of each owner, counted from its first."""
    if isinstance(reads, slice):
        first, stop, _ = reads.indices(int(bounds[-1]))
        ends = np.clip(bounds, first, stop).tolist()
        each_one: list[Any] = [
            range(low - start, high - start)
            for (low, high), start in zip(pairwise(ends), bounds.tolist(), strict=False)
        ]
    else:
        pieces = np.split(reads, np.searchsorted(reads, bounds[1:-1]))
        each_one = [_as_range(piece - start) for piece, start in zip(pieces, bounds, strict=False)]
    return {owner: entries for owner, entries in enumerate(each_one) if len(entries)}


def _as_range(entries: Indices) -> range | Indices:
    is_a_run = len(entries) and entries[-1] - entries[0] == len(entries) - 1
    return range(entries[0], entries[-1] + 1) if is_a_run else entries


class _Routes:
    """One shard's side of a halo."""

    def __init__(
        self, wanted: dict[int, Any], given: dict[int, Any], length: int, device: Device
    ) -> None:
        ends = np.cumsum([0, *map(len, wanted.values())]).tolist()
        self.places = dict(zip(wanted, map(slice, ends, ends[1:]), strict=True))
        self.length, self.device = length, device
        self.given = {reader: self._selection(entries) for reader, entries in given.items()}

    def for_readers(self, vector: Array) -> dict[int, Array]:
        return {
            reader: vector[entries] if _is_index(entries) else entries @ vector
            for reader, entries in self.given.items()
        }

    def joined(self, incoming: dict[int, Array]) -> Array:
        pieces = list(incoming.values()) or [self.device.put(np.empty(0))]
        return pieces[0] if len(pieces) == 1 else self.device.xp.concat(pieces)

    def for_owners(self, values: Array) -> dict[int, Array]:
        return {owner: values[place] for owner, place in self.places.items()}

    def summed(self, incoming: dict[int, Array]) -> Array:
        if not incoming:
            return self.device.put(np.zeros(self.length))
        first = next(iter(incoming.values()))
        sums = self.device.xp.zeros(self.length, dtype=first.dtype, device=first.device)
        for reader, values in incoming.items():
            if _is_index(entries := self.given[reader]):
                sums[entries] += values
            else:
                sums += entries.T @ values
        return sums

    def _selection(self, entries: range | Indices) -> Any:
        """An index, or on a device, whose arrays need not take one, rows of the identity."""
        if isinstance(entries, range):
            return slice(entries.start, entries.stop)
        if self.device.on_host:
            return entries
        rows = np.ones(len(entries)), entries, np.arange(len(entries) + 1)
        return self.device.put(scipy.sparse.csr_array(rows, (len(entries), self.length)))


def _is_index(entries: Any) -> bool:
    return isinstance(entries, slice | np.ndarray)
