"""A GPU as a device, through CuPy.

Rounds are not replayed as CUDA graphs, since CuPy cannot capture calls of cuBLAS or cuSPARSE.
"""

import copy
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import CUPY, Array, Device, Matrix
from rayrbc.core.errors import InputError

PIECE = 2**24  # bytes


class CudaDevice(Device):
    """The GPU that this process may use."""

    on_host = False

    @property
    def xp(self) -> Any:
        return CUPY

    def open(self) -> None:
        try:
            import cupy

            cupy.cuda.runtime.getDeviceCount()
        except (ImportError, RuntimeError) as error:
            cause = str(error).strip("=\n ").splitlines()[-1].strip()
            raise InputError(
                "engine.device=cuda needs a GPU, NVIDIA's driver and rayrbc's `cuda12` or `cuda13` "
                f"extra on each worker, but CuPy says: {cause}"
            ) from error

    def put(self, host: Matrix) -> Array:
        if not scipy.sparse.issparse(host):
            return _uploaded(np.asarray(host))
        if host.format == "csc":  # the device transposes far sooner than the host
            return _by_rows(self.put(host.T).T)
        host = canonical_rows(host)
        columns, starts = (_uploaded(part, np.int32) for part in (host.indices, host.indptr))
        return self.compressed(_uploaded(host.data), columns, starts, host.shape[1])

    def get(self, array: Array) -> NDArray[Any]:
        import cupy

        return cupy.asnumpy(array)

    def transposed(self, matrix: Array) -> Array:
        return _Transposed(matrix) if hasattr(matrix, "indptr") else matrix.T

    def compressed(
        self, entries: Array, columns: Array, starts: Array, width: int, like: Array = None
    ) -> Array:
        import cupyx.scipy.sparse

        if like is not None:  # the constructor would wait for the device
            matrix = copy.copy(like)
            matrix.data = entries
            return matrix
        shape = starts.shape[0] - 1, width
        matrix = cupyx.scipy.sparse.csr_matrix((entries, columns, starts), shape)
        matrix.has_canonical_format = True
        return matrix


def canonical_rows(host: Matrix) -> Matrix:
    """A sparse host matrix in CSR, as a GPU takes it."""
    if max(host.nnz, *host.shape) > np.iinfo(np.int32).max:
        raise InputError("A GPU takes sparse matrices of under 2³¹ entries. Use more workers.")
    host = host.tocsr()
    if not host.has_canonical_format:
        host = host.copy()
        host.sum_duplicates()
    return host


class _Transposed:
    """A sparse matrix's transpose, in CSR from its first product on, if there is room for that.

    cuSPARSE multiplies in CSC with atomic sums, which are 25 times slower where rows are uneven.
    """

    def __init__(self, matrix: Array) -> None:
        self.T, self.shape = matrix, matrix.shape[::-1]

    def __matmul__(self, other: Array) -> Array:
        return self._stored @ other

    @cached_property
    def _stored(self) -> Array:
        import cupy

        free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
        size = self.T.data.nbytes + self.T.indices.nbytes
        has_room = free > 3 * size  # for the copy, for cuSPARSE's work space, and for vectors
        return _by_rows(self.T.T) if has_room else self.T.T


def _by_rows(matrix: Array) -> Array:
    rows = matrix.tocsr()
    rows.has_canonical_format = True  # or CuPy would compile a kernel to find that out
    return rows


def _uploaded(host: NDArray[Any], dtype: Any = None) -> Array:
    """A large array goes in pieces, since `cupy.asarray` would pin a copy of it, and keep that."""
    import cupy

    if host.nbytes <= PIECE:
        return cupy.asarray(host, dtype)
    if host.ndim > 1 and abs(host.strides[0]) < abs(host.strides[-1]):
        return _uploaded(host.T, dtype).T
    array = cupy.empty(host.shape, dtype or host.dtype)
    rows = max(1, PIECE * len(host) // host.nbytes)
    for first in range(0, len(host), rows):
        piece = slice(first, first + rows)
        array[piece].set(np.ascontiguousarray(host[piece], array.dtype))
    return array
