"""Stands in for CuPy: it computes with NumPy, refuses host arrays, and counts what it does.

It counts launches, waits, transfers and bytes, but does not see CuPy's memory pool, or the work
space of cuBLAS, cuSPARSE and cuSOLVER. With CuPy installed, a test checks these names and our calls
against it. With `nvcc`, another compiles every generated kernel.
"""

import types as _types

import numpy as _np

from . import cuda, fft, linalg
from ._array import kernel as _kernel
from ._array import ndarray
from ._array import upload as _upload
from ._kernels import ElementwiseKernel
from ._meter import calls as _calls

_AS_IN_NUMPY = """bool_ complex64 complex128 complexfloating dtype float32 float64 floating inf
int8 int16 int32 int64 integer signedinteger unsignedinteger intp isdtype issubdtype nan newaxis
pi uint8 uint16 uint32 uint64"""
_KERNELS = """searchsorted
abs add all any arange arccos arccosh arcsin arcsinh arctan arctan2 arctanh argmax
argmin argsort broadcast_to clip concatenate conj cumsum diag divide einsum empty empty_like exp
expand_dims expm1 eye flip floor full full_like invert isfinite isinf isnan left_shift log log1p
logaddexp logical_and logical_not logical_or matmul max maximum mean min minimum multiply negative
ones ones_like outer power prod reshape right_shift roll round searchsorted sign sort sqrt square
stack subtract sum swapaxes take take_along_axis tanh tensordot transpose where
zeros zeros_like"""
_WITH_A_SYNC = "flatnonzero nonzero unique"  # since the result's size has to reach the host

globals().update({name: getattr(_np, name) for name in _AS_IN_NUMPY.split()})
for _name in [*_KERNELS.split(), *_WITH_A_SYNC.split()]:
    globals()[_name] = _kernel(f"cupy.{_name}", getattr(_np, _name), _name in _WITH_A_SYNC.split())


def _maximum_at(array, indices, values):
    if array.dtype != _np.uint64:
        raise TypeError("CuPy rounds floats to float32 here, and refuses most other types.")
    _np.maximum.at(array, indices, values)


globals()["maximum"].at = _kernel("cupy.maximum.at", _maximum_at)


def get_default_memory_pool():
    return _types.SimpleNamespace(free_bytes=lambda: 0)


def asarray(a, dtype=None, order=None):
    _calls.add(("cupy.asarray", 1, ("dtype", "order")))
    return array(a, dtype, copy=False, order=order)


def array(obj, dtype=None, copy=True, order="K"):
    _calls.add(("cupy.array", 1, ("copy", "dtype", "order")))
    if not isinstance(obj, ndarray):
        return _upload(obj, dtype, order)
    if copy or _np.dtype(dtype or obj.dtype) != obj.dtype:
        return obj.astype(dtype or obj.dtype)
    return obj


def asnumpy(a):
    _calls.add(("cupy.asnumpy", 1, ()))
    return a.get() if isinstance(a, ndarray) else _np.asarray(a)


__all__ = ["array", "asarray", "asnumpy", "cuda", "fft", "linalg", "ndarray"]
__all__ += ["ElementwiseKernel", "get_default_memory_pool"]
__all__ += f"{_AS_IN_NUMPY} {_KERNELS} {_WITH_A_SYNC}".split()
