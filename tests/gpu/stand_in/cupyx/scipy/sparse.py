"""Compressed matrices that stay sparse."""

import numpy as _np
import scipy.sparse as _host
from cupy import _array, _meter
from cupy import asarray as _asarray


class _Compressed:
    __array_priority__ = 101
    has_canonical_format = None  # if nobody says, the first product waits to find out

    def __init__(self, arg1, shape=None):
        """From one of SciPy's, or from three device arrays, which CuPy waits to check."""
        _meter.calls.add((f"cupyx.scipy.sparse.{type(self).__name__}", 1 + bool(shape), ()))
        if isinstance(arg1, tuple):
            _meter.counts["syncs"] += 2
            indices = (_asarray(part, _np.int32) for part in arg1[1:])
            self._take(arg1[0], *indices, shape)
            self._on_host().check_format()
            self._is_canonical = self._on_host().has_canonical_format
        elif _host.issparse(arg1):
            matrix = getattr(_host, type(self).__name__)(arg1)
            stored = matrix.data, matrix.indices, matrix.indptr
            self._take(*map(_array.upload, stored), matrix.shape)
            self._is_canonical = matrix.has_canonical_format
        else:
            raise ValueError("Unsupported initializer format")

    def _take(self, data, indices, indptr, shape):
        self.data, self.indices, self.indptr, self.shape = data, indices, indptr, shape

    def _on_host(self):
        stored = _array.unwrapped((self.data, self.indices, self.indptr))
        if not stored[0].flags.c_contiguous:
            raise ValueError("cuSPARSE would read the entries as if they were contiguous.")
        return getattr(_host, type(self).__name__)(stored, self.shape)

    @property
    def nnz(self):
        return self.data.size

    @property
    def T(self):
        """It shares this one's memory."""
        other = object.__new__(csc_matrix if isinstance(self, csr_matrix) else csr_matrix)
        vars(other).update(vars(self), shape=self.shape[::-1])
        return other

    def tocsr(self):
        rows, other = self._on_host().tocsr(copy=True), object.__new__(csr_matrix)
        other._take(*map(_array.ndarray, (rows.data, rows.indices, rows.indptr)), self.shape)
        other._is_canonical = rows.has_canonical_format
        _meter.counts["launches"] += 1
        return other

    def __matmul__(self, other):
        if not isinstance(other, _array.ndarray):
            raise TypeError(f"A matrix on the device cannot multiply {type(other).__name__}.")
        if self.has_canonical_format is None:
            _meter.counts["syncs"] += 1
            self.has_canonical_format = self._is_canonical
        elif self.has_canonical_format and not self._is_canonical:
            raise ValueError("cuSPARSE would be given unsorted or repeated indices.")
        _meter.counts.update(launches=1, products_in_csc=isinstance(self, csc_matrix))
        if not other.flags.f_contiguous:
            other = _array.ndarray(_np.asfortranarray(other._host))
        return _array.ndarray(self._on_host() @ other._host)


class csr_matrix(_Compressed):
    def diagonal(self, k=0):
        _meter.counts["launches"] += 1
        return _array.ndarray(self._on_host().diagonal(k))


class csc_matrix(_Compressed):
    pass


__all__ = ["csc_matrix", "csr_matrix"]
