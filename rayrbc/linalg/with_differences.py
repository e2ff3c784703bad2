"""The columns of `A` above those of the differences `D`, which makes a penalty on `Dx` a loss.

Everything that keeps `Ax` up to date then keeps `Dx` too, across threads and workers.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.linalg.columns import Columns, ColumnSource
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.differences import Differences
from rayrbc.linalg.storage import PackedColumns


class Interleaving(NamedTuple):
    """Rows come in lines: `split` rows of `Ax`, and then `run` differences along each axis."""

    split: int
    run: int
    axes: int

    @property
    def stride(self) -> int:
        return self.split + self.axes * self.run

    def counted(self, z: Array) -> Array:
        xp = namespace(z)
        return xp.reshape(xp.reshape(z, (-1, self.stride))[:, : self.split], (-1,))

    def differences(self, z: Array) -> Array:
        """A view, by axis, line and pixel."""
        xp = namespace(z)
        lines = xp.reshape(z, (-1, self.stride))[:, self.split :]
        return xp.permute_dims(xp.reshape(lines, (-1, self.axes, self.run)), (1, 0, 2))

    def joined(self, counted: Array, differences: Array | float) -> Array:
        xp = namespace(counted)
        z = xp.empty((counted.shape[0] // self.split, self.stride), device=counted.device)
        z[:, : self.split] = xp.reshape(counted, (-1, self.split))
        self.differences(z)[...] = differences
        return xp.reshape(z, (-1,))

    def row_of(self, counted: Any) -> Any:
        return counted // self.split * self.stride + counted % self.split


class WithDifferences(Columns):
    """`differences` cover the pixels of all its lines, of which `lead` come before its own."""

    def __init__(
        self, inner: Any, differences: Differences, layout: Interleaving, lead: int
    ) -> None:
        self.inner, self.differences, self.layout, self.lead = inner, differences, layout, lead
        self.own = slice(lead, lead + inner.shape[1])
        self.shape = (layout.row_of(inner.shape[0]), inner.shape[1])
        self.entries = inner.entries + 2 * layout.axes * inner.shape[1]
        self.rows = self._interleaved(inner.rows)

    @classmethod
    def of(cls, inner: ColumnSource, differences: Differences) -> "WithDifferences":
        """Each line of a convolution takes the differences of the pixels' line before it.

        So a band of pixels still reaches only a band of rows, given a function of three lines.
        """
        axes = len(differences.steps)
        if not isinstance(inner, Convolution):
            return cls(inner, differences, Interleaving(*inner.shape, axes), 0)
        margins = inner.width, (len(inner.psf) - 2) * inner.width
        padded = replace(differences, scales=np.pad(differences.scales, ((0, 0), margins)))
        return cls(inner, padded, Interleaving(inner.stride, inner.width, axes), inner.width)

    @property
    def product_cost(self) -> int:
        return int(self.inner.product_cost + self.entries - self.inner.entries)

    def rows_of(self, span: slice) -> slice:
        return self._interleaved(self.inner.rows_of(span))

    def _interleaved(self, rows: slice) -> slice:
        return (
            rows if rows.stop is None else slice(*map(self.layout.row_of, (rows.start, rows.stop)))
        )

    def cuts(self, count: int) -> Any:
        return self.inner.cuts(count)

    def part(self, span: slice) -> "WithDifferences":
        inner, (split, run, _) = self.inner.part(span), self.layout
        first = ((inner.rows.start or 0) - (self.inner.rows.start or 0)) // split * run
        scales = self.differences.scales[:, first : first + inner.shape[0] // split * run]
        differences = replace(self.differences, scales=np.ascontiguousarray(scales))
        return WithDifferences(inner, differences, self.layout, self.lead + span.start - first)

    def built(self) -> "WithDifferences":
        return WithDifferences(self.inner.built(), self.differences, self.layout, self.lead)

    @cached_property
    def packed(self) -> PackedColumns:  # type: ignore[override]
        """Of `A` alone."""
        packed: PackedColumns = self.inner.packed
        if not isinstance(self.inner, Convolution):
            return packed
        starts = self.layout.row_of(packed.starts)
        return PackedColumns.of(
            packed.values, starts, (), *self.inner.psf.shape, self.layout.stride
        )

    def differences_of(self, x: Vector) -> Matrix:
        covered = np.zeros(self.differences.scales.shape[1])
        covered[self.own] = x
        return np.reshape(self.differences.apply(covered), (self.layout.axes, -1, self.layout.run))

    def apply(self, x: Vector) -> Vector:
        self.inner.threads = self.threads
        return np.asarray(self.layout.joined(self.inner.apply(x), self.differences_of(x)))

    def adjoint(self, u: Vector) -> Vector:
        self.inner.threads, out = self.threads, np.zeros(self.differences.scales.shape[1])
        out[self.own] = self.inner.adjoint(self.layout.counted(u))
        self.differences.add_adjoint(self.layout.differences(u).reshape(self.layout.axes, -1), out)
        return out[self.own]

    def select(self, which: slice | Indices) -> Matrix:
        layout, upper = self.layout, scipy.sparse.coo_array(self.inner.select(which))
        pixels = np.arange(self.own.start, self.own.stop)[which]
        found = [(upper.data, layout.row_of(upper.row.astype(np.int64)), upper.col)]
        for k, step in enumerate(self.differences.steps):
            for sign, owners in ((-1, pixels), (1, pixels - step)):
                scales = self.differences.scales[k, np.maximum(owners, 0)] * (owners >= 0)
                line, place = np.divmod(owners[(columns := np.flatnonzero(scales))], layout.run)
                rows = line * layout.stride + layout.split + k * layout.run + place
                found.append((sign * scales[columns], rows, columns))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        return scipy.sparse.csc_array((values, (rows, columns)), (self.shape[0], len(pixels)))

    def row_counts(self) -> Vector:
        """Of the whole matrix, at most: a difference has two entries."""
        own = np.zeros(self.differences.scales.shape[1])
        own[self.own] = 2.0
        return np.asarray(
            self.layout.joined(self.inner.row_counts(), own.reshape(-1, self.layout.run))
        )
