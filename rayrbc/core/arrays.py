"""Arrays on the host and on a device, and checks for the arrays that users pass in."""

import sys
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from array_api_compat import array_namespace
from numpy.typing import NDArray

from rayrbc.core.errors import InputError

Vector: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.int64]
Matrix: TypeAlias = Any  # a dense NumPy array or a SciPy sparse array
Array: TypeAlias = Any  # an array on any device


class Device:
    """Where a shard keeps its blocks. This base class is the host's memory.

    Code on the array path calls only functions of the array API standard on `xp`. Of a sparse
    matrix on a device it may use `@`, `.T` and `.shape`; `DeviceMatrix` divides one into rows.
    """

    on_host = True

    @property
    def xp(self) -> Any:
        return np

    def open(self) -> None:
        """Runs in each process that is about to use the device, and refuses if it cannot."""

    def put(self, host: Matrix) -> Array:
        """A dense or sparse host array on this device. It may share memory with `host`."""
        return host

    def get(self, array: Array) -> NDArray[Any]:
        """A dense array of this device on the host. It may share memory with `array`."""
        return np.asarray(array)

    def put_constant(self, host: Vector) -> Array:
        """A vector that is only read. If its entries are all equal, a device stores one."""
        if self.on_host or not (host == host[:1]).all():
            return self.put(host)
        return self.xp.broadcast_to(self.put(host[:1]), host.shape)

    def transposed(self, matrix: Array) -> Array:
        """`matrix.T`, for many products. It may be a copy."""
        return matrix.T

    def compressed(
        self, entries: Array, columns: Array, starts: Array, width: int, like: Array = None
    ) -> Array:
        """The canonical CSR matrix of these arrays of the device, whose memory it may share.

        `like` is one with other entries in the same places, which spares checking those again.
        """
        arrays = self.get(entries), self.get(columns), self.get(starts)
        return self.put(scipy.sparse.csr_array(arrays, (starts.shape[0] - 1, width)))


class _CupyNamespace:
    """The array API on CuPy. Its own `clip` is 40 times quicker than the standard's wrapper."""

    __name__, OWN = "cupy", ("clip", "sign", "ElementwiseKernel")

    def __getattr__(self, name: str) -> Any:
        module = "cupy" if name in self.OWN else "array_api_compat.cupy"
        return getattr(sys.modules.get(module) or import_module(module), name)


CUPY = _CupyNamespace()


def namespace(array: Array) -> Any:
    """The array library that `array` belongs to."""
    if isinstance(array, np.ndarray | np.generic | float):
        return np
    return CUPY if is_on_a_gpu(array) else array_namespace(array)


def is_on_a_gpu(value: Any) -> bool:
    return hasattr(type(value), "__cuda_array_interface__")


def like(values: Any, array: Array) -> Array:
    """Host numbers as floats on the device that holds `array`."""
    xp = namespace(array)
    return xp.asarray(values, dtype=xp.float64, device=array.device)


def dense(matrix: Matrix) -> Matrix:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A contiguous, read-only view. Numba compiles anew for each mix of writable and read-only."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def sized(values: Array, size: int, source: str = "The operator") -> Array:
    """What a user's function returned, once it is known to be a vector of this size."""
    shape = getattr(values, "shape", type(values).__name__)
    if shape != (size,):
        raise InputError(f"{source} must return an array of shape ({size},), not {shape}.")
    return values


def as_vector(name: str, values: Any, length: int | None = None) -> Vector:
    """Finite float64 numbers in one dimension. A single row or column counts as a vector."""
    array = as_real(name, dense(values))
    if sum(size != 1 for size in array.shape) > 1:
        raise InputError(f"{name} must be a vector, but has shape {array.shape}.")
    vector = np.ascontiguousarray(array.reshape(-1))
    if length is not None and vector.size != length:
        raise InputError(f"{name} has {vector.size} entries, but {length} are needed.")
    bad = np.flatnonzero(~np.isfinite(vector))
    if bad.size:
        raise InputError(f"{name} holds {vector[bad[0]]} at entry {bad[0] + 1} (counting from 1).")
    return vector


def as_matrix(name: str, values: Any) -> Matrix:
    """A finite float64 matrix: dense, or CSR or CSC if sparse. Copies only to convert."""
    matrix = _sparse(name, values) if scipy.sparse.issparse(values) else as_real(name, values)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InputError(f"{name} must be a non-empty matrix, but has shape {matrix.shape}.")
    stored: Any = matrix.data if scipy.sparse.issparse(matrix) else matrix
    if stored.size and not _is_finite(stored):
        raise InputError(f"{name} holds {_first_non_finite(matrix)} (counting from 1).")
    return matrix


def unmasked(name: str, values: Any) -> Any:
    """Refuse masked entries, since NumPy would drop the mask and use what lies under it."""
    rows = values if isinstance(values, list | tuple) else [values]
    hidden = sum(np.ma.count_masked(row) for row in rows if isinstance(row, np.ma.MaskedArray))
    if hidden:
        raise InputError(
            f"{name} is a masked array with {hidden} masked value(s), and masks are not supported. "
            "Leave those out, or give them values with .filled()."
        )
    return values


def is_frame(values: Any) -> bool:
    """Whether this is a DataFrame, told without importing pandas."""
    return hasattr(values, "iloc") and hasattr(values, "columns")


def as_real(name: str, values: Any) -> Vector:
    """Float64 numbers of any shape, which need not be finite."""
    if is_frame(values):
        for column, dtype in values.dtypes.items():
            if dtype.kind not in "biuf":
                raise InputError(
                    f"{name} must hold real numbers, but its column {column!r} holds {dtype}."
                )
        # NumPy would make objects of a mixture of booleans and numbers, and of nullable columns.
        values = values.astype(np.float64)
    unmasked(name, values)
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from error
    if array.dtype.kind not in "biuf":
        is_text = array.dtype.kind == "U" and array.size
        found = f"text such as {array.item(0)[:40]!r}" if is_text else array.dtype
        raise InputError(f"{name} must hold real numbers, not {found}.")
    return array.astype(np.float64, copy=False)


def _sparse(name: str, values: Any) -> Matrix:
    as_real(name, np.empty(0, values.dtype))
    layout = scipy.sparse.csc_array if values.format == "csc" else scipy.sparse.csr_array
    matrix = layout(values, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # SciPy would sort the caller's arrays in place
        matrix.sum_duplicates()
    return matrix


def _is_finite(array: Vector) -> bool:
    """Without a temporary. The sum of squares takes one quick pass, but it may overflow."""
    if array.flags.forc:
        with np.errstate(all="ignore"):
            if np.isfinite((flat := array.ravel("K")) @ flat):
                return True
    return bool(np.isfinite(array.min()) and np.isfinite(array.max()))


def _first_non_finite(matrix: Matrix) -> str:
    entries = scipy.sparse.coo_array(matrix)
    at = np.flatnonzero(~np.isfinite(entries.data))[0]
    return f"{entries.data[at]} in row {entries.row[at] + 1}, column {entries.col[at] + 1}"
