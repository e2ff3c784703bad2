"""A two-dimensional convolution as columns, none of which is ever stored."""

from functools import cached_property

import numpy as np
import scipy.sparse
from numba import uint64

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.linalg.columns import Columns
from rayrbc.linalg.compiling import compiled
from rayrbc.linalg.storage import PackedColumns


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

    def apply(self, x: Vector) -> Vector:
        image = np.zeros((self.lines, self.width))
        image.reshape(-1)[self.pixels] = x
        for weights in self._filters:
            image = _spread(read_only(image), read_only(weights))
        return image.reshape(-1)

    def adjoint(self, u: Vector) -> Vector:
        image = u.reshape(-1, self.stride)
        for weights in self._filters:
            image = _gather(read_only(image), read_only(weights))
        return image.reshape(-1)[self.pixels]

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


@compiled
def _spread(image: Matrix, weights: Matrix) -> Matrix:
    height, width = image.shape
    out = np.zeros((height + weights.shape[0] - 1, width + weights.shape[1] - 1))
    for line in range(height):
        for down in range(weights.shape[0]):
            for across in range(uint64(weights.shape[1])):
                weight = weights[down, across]
                for k in range(uint64(width)):
                    out[line + down, across + k] += weight * image[line, k]
    return out


@compiled
def _gather(image: Matrix, weights: Matrix) -> Matrix:
    height, width = image.shape[0] - weights.shape[0] + 1, image.shape[1] - weights.shape[1] + 1
    out = np.zeros((height, width))
    for line in range(height):
        for down in range(weights.shape[0]):
            for across in range(uint64(weights.shape[1])):
                weight = weights[down, across]
                for k in range(uint64(width)):
                    out[line, k] += weight * image[line + down, across + k]
    return out
