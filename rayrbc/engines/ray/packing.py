"""Messages as bytes, which Ray passes on far faster than it serialises small arrays."""

import io
import pickle
from typing import Any

import numpy as np
from numpy.typing import NDArray

LARGE_ARRAY_BYTES = 100_000  # from here on, Ray's shared memory beats a copy in the call


class _NotSmall(Exception):
    pass


def _array(data: bytes, dtype: str, shape: tuple[int, ...]) -> NDArray[Any]:
    return np.ndarray(shape, dtype, data)


def _reduce(array: NDArray[Any]) -> tuple[Any, ...]:
    if array.nbytes >= LARGE_ARRAY_BYTES or array.dtype.kind not in "biuf":
        raise _NotSmall
    return _array, (array.tobytes(), array.dtype.str, array.shape)


class _Pickler(pickle.Pickler):
    dispatch_table = {np.ndarray: _reduce}  # noqa: RUF012


def pack(value: Any) -> bytes | list[Any]:
    """Bytes, or the value in a list if Ray had better serialise it."""
    stream = io.BytesIO()
    try:
        _Pickler(stream, protocol=5).dump(value)
    except (_NotSmall, pickle.PicklingError, AttributeError):  # the last two: a user's own class
        return [value]
    return stream.getvalue()


def unpack(packed: bytes | list[Any]) -> Any:
    return pickle.loads(packed) if isinstance(packed, bytes) else packed[0]
