"""Compressed matrices that stay sparse, with CuPy's 32-bit indices."""

import numpy as _np
import scipy.sparse as _host
from cupy import _array, _meter


class _Compressed:
    __array_priority__ = 101

    def __init__(self, arg1):
        """From one of SciPy's."""
        _meter.calls.add((f"cupyx.scipy.sparse.{type(self).__name__}", 1, ()))
        if not _host.issparse(arg1):
            raise ValueError("Unsupported initializer format")
        matrix = getattr(_host, type(self).__name__)(arg1)
        indices = (_array.upload(part, _np.int32) for part in (matrix.indices, matrix.indptr))
        self._take(_array.upload(matrix.data), *indices, matrix.shape)

    def _take(self, data, indices, indptr, shape):
        self.data, self.indices, self.indptr, self.shape = data, indices, indptr, shape
        stored = _array.unwrapped((data, indices, indptr))
        self._host = getattr(_host, type(self).__name__)(stored, shape)

    @property
    def nnz(self):
        return self.data.size

    @property
    def T(self):
        """It shares this one's memory."""
        other = object.__new__(csc_matrix if isinstance(self, csr_matrix) else csr_matrix)
        other._take(self.data, self.indices, self.indptr, self.shape[::-1])
        return other

    def __matmul__(self, other):
        if not isinstance(other, _array.ndarray):
            raise TypeError(f"A matrix on the device cannot multiply {type(other).__name__}.")
        _meter.counts["launches"] += 1
        return _array.ndarray(self._host @ other._host)


class csr_matrix(_Compressed):
    pass


class csc_matrix(_Compressed):
    pass


__all__ = ["csc_matrix", "csr_matrix"]
