"""A two-dimensional convolution as columns, none of which is ever stored."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse
from numba import prange, uint64
from numpy.lib.stride_tricks import sliding_window_view

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.compiling import compiled, part_of, threaded
from rayrbc.linalg.implicit import Blur
from rayrbc.linalg.storage import PackedColumns
from rayrbc.linalg.threads import parts_for
from rayrbc.linalg.uncompiled import count_calls, instead_of

WIDE = 500  # entries of a function; beyond this, FFTs are quicker than sums


class Convolution(Columns):
    """The full convolution with `psf`, for the pixels `span` of an image that is `width` wide.

    Each column is the point-spread function, moved. Images are flattened line after line.
    """

    defined_by = ("psf", "width", "span")

    def __init__(self, psf: Matrix, width: int, span: slice) -> None:
        self.psf, self.width, self.span = psf, width, span
        first, stop = span.start // width, -(-span.stop // width)
        self.lines, self.stride = stop - first, width + psf.shape[1] - 1
        self.rows = slice(first * self.stride, (stop + psf.shape[0] - 1) * self.stride)
        self.pixels = slice(span.start - first * width, span.stop - first * width)  # in its lines
        self.shape = (self.rows.stop - self.rows.start, span.stop - span.start)
        self.entries = self.shape[1] * psf.size

    @property
    def product_cost(self) -> int:
        return self.entries // 4  # it runs in the cache, along whole lines

    def rows_of(self, span: slice) -> slice:
        return self.part(span).rows

    def cuts(self, count: int) -> Indices | None:
        """Between lines, which makes the halos narrowest."""
        return self.lines * np.arange(1, count) // count * self.width

    def part(self, span: slice) -> "Convolution":
        first = self.span.start
        return Convolution(self.psf, self.width, slice(first + span.start, first + span.stop))

    @cached_property
    def packed(self) -> PackedColumns:  # type: ignore[override]
        pixels = np.arange(self.pixels.start, self.pixels.stop)
        starts = pixels + pixels // self.width * (self.stride - self.width)
        return PackedColumns.of(self.psf.ravel(), starts, (), *self.psf.shape, self.stride, 0)

    @cached_property
    def _filters(self) -> list[Matrix]:
        """A column and a row if the function is their product, which is far cheaper to apply."""
        down, across = self.psf.sum(1, keepdims=True), self.psf.sum(0, keepdims=True)
        across = across / self.psf.sum()
        separable = np.abs(down * across - self.psf).max() <= 4e-15 * self.psf.max()
        return [down, across] if separable else [self.psf]

    @cached_property
    def _spectral(self) -> Blur | None:
        if sum(weights.size for weights in self._filters) <= WIDE:
            return None
        return Blur(self.psf, (self.lines, self.width), full=True)

    def apply(self, x: Vector) -> Vector:
        image = np.zeros((self.lines, self.width))
        image.reshape(-1)[self.pixels] = x
        if self._spectral:
            self._spectral.threads = self.threads
            return np.asarray(self._spectral.apply(image))
        return self._filtered(_spread, image, 1).reshape(-1)

    def adjoint(self, u: Vector) -> Vector:
        if self._spectral:
            self._spectral.threads = self.threads
            return np.asarray(self._spectral.adjoint(u)[self.pixels])
        return self._filtered(_gather, u.reshape(-1, self.stride), -1).reshape(-1)[self.pixels]

    def _filtered(self, kernel: Callable[..., None], image: Matrix, growth: int) -> Matrix:
        parts = parts_for(self.product_cost / 20, self.threads)
        for weights in self._filters:
            out = np.empty(image.shape + growth * (np.array(weights.shape) - 1))
            kernel(parts, read_only(image), read_only(weights), out)
            image = out
        return image

    def select(self, which: slice | Indices) -> Matrix:
        down, across = np.nonzero(self.psf)
        rows = self.packed.starts[which, None] + (down * self.stride + across)
        count, size = rows.shape
        stored = (np.tile(self.psf[down, across], count), rows.ravel(), np.arange(count + 1) * size)
        return scipy.sparse.csc_array(stored, shape=(self.shape[0], count))

    def squared_norms(self) -> Vector:
        return np.full(self.shape[1], np.vdot(self.psf, self.psf))

    def weighted_squares(self, weights: Vector) -> Vector:
        return Convolution(self.psf**2, self.width, self.span).adjoint(weights)

    def row_counts(self) -> Vector:
        pattern = Convolution((self.psf > 0).astype(float), self.width, self.span)
        return pattern.apply(np.ones(self.shape[1])).round()


@threaded
def _spread(parts: int, image: Matrix, weights: Matrix, out: Matrix) -> None:
    for part in prange(parts):
        _spread_lines(image, weights, *part_of(0, len(out), part, parts), out)


@compiled
def _spread_lines(image: Matrix, weights: Matrix, top: int, bottom: int, out: Matrix) -> None:
    for line in range(top, bottom):
        out[line] = 0.0
        for source in range(max(line - len(weights) + 1, 0), min(line + 1, len(image))):
            for across in range(uint64(weights.shape[1])):
                weight = weights[line - source, across]
                for k in range(uint64(image.shape[1])):
                    out[line, across + k] += weight * image[source, k]


@threaded
def _gather(parts: int, image: Matrix, weights: Matrix, out: Matrix) -> None:
    for part in prange(parts):
        _gather_lines(image, weights, *part_of(0, len(out), part, parts), out)


@compiled
def _gather_lines(image: Matrix, weights: Matrix, top: int, bottom: int, out: Matrix) -> None:
    for line in range(top, bottom):
        out[line] = 0.0
        for down in range(weights.shape[0]):
            for across in range(uint64(weights.shape[1])):
                weight = weights[down, across]
                for k in range(uint64(out.shape[1])):
                    out[line, k] += weight * image[line + down, across + k]


@instead_of(_spread_lines)
def _(image: Matrix, weights: Matrix, top: int, bottom: int, out: Matrix) -> None:
    padded = np.pad(image, [(size - 1, size - 1) for size in weights.shape])
    _gather_lines(padded, weights[::-1, ::-1], top, bottom, out)


@instead_of(_gather_lines)
def _(image: Matrix, weights: Matrix, top: int, bottom: int, out: Matrix) -> None:
    count_calls(30, 2 * out[top:bottom].size * weights.size)
    windows = sliding_window_view(image, weights.shape)[top:bottom]
    np.einsum("ijkl,kl->ij", windows, weights, out=out[top:bottom])
