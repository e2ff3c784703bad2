"""Messages as frames of bytes: a pickle, and then the memory of each large array, uncopied."""

import copyreg
import io
import pickle
import sys
from collections.abc import Sequence
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Device
from rayrbc.linalg.sharded import mapped

LARGE_ARRAY_BYTES = 16_000  # from here on, a frame of its own beats a copy


def _array(data: Any, dtype: str, shape: tuple[int, ...]) -> NDArray[Any]:
    return np.ndarray(shape, dtype, data)


def _reduce(array: Any) -> Any:
    """Some times quicker than NumPy's own way, which pickles the type as an object."""
    if array.dtype.kind not in "biuf" or not (array.flags.c_contiguous and array.size):
        return array.__reduce_ex__(5)
    return _array, (pickle.PickleBuffer(array), array.dtype.str, array.shape)


def pack(value: Any, whole: bool = False) -> list[Any]:
    """The frames. They share memory with `value`, unless it is packed `whole`, in one."""
    stream, large = io.BytesIO(), []

    def stays_inside(buffer: pickle.PickleBuffer) -> bool:
        if whole or (memory := buffer.raw()).nbytes < LARGE_ARRAY_BYTES:
            return True
        large.append(memory)
        return False

    pickler = pickle.Pickler(stream, protocol=5, buffer_callback=stays_inside)
    # A table of its own would hide the global one, which knows ufuncs, for one.
    pickler.dispatch_table = copyreg.dispatch_table | {np.ndarray: _reduce}
    try:
        pickler.dump(value)
    except (pickle.PicklingError, AttributeError, TypeError):  # a user's own class, or a module
        # Under Ray, its own copy brought the class here, and only that one knows it again.
        return [sys.modules.get("ray.cloudpickle", cloudpickle).dumps(value)]
    return [stream.getvalue(), *large]


def unpack(frames: Sequence[Any]) -> Any:
    return pickle.loads(frames[0], buffers=frames[1:])


class FromDevice(np.ndarray):
    """A device's array on its way through the host."""


def off_the_device(value: Any, device: Device) -> Any:
    def fetched(one: Any) -> Any:
        is_array = hasattr(one, "__array_namespace__") or hasattr(one, "__cuda_array_interface__")
        is_there = is_array and not isinstance(one, np.ndarray | np.generic)
        return np.asarray(device.get(one)).view(FromDevice) if is_there else one

    return value if device.on_host else mapped(fetched, value)


def onto(device: Device, value: Any) -> Any:
    """The inverse of `off_the_device`."""

    def placed(one: Any) -> Any:
        if not isinstance(one, FromDevice):
            return one
        return np.asarray(one)[()] if device.on_host else device.put(np.asarray(one))

    return mapped(placed, value)
