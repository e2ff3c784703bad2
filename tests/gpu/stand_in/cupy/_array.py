"""An array that keeps its numbers in NumPy, and mixes with the host's no more than CuPy's does."""

import operator
from types import SimpleNamespace

import numpy as np

from ._meter import calls, counts, hold
from .cuda import Device

FEW_NUMBERS = 32  # a copy of more counts as a vector


class ndarray:
    __array_priority__ = 100
    __hash__ = None

    def __init__(self, host):
        self._host = np.asarray(host)
        hold(self._host)

    device = Device()
    __cuda_array_interface__ = property(lambda self: {"shape": self.shape, "version": 3})
    shape, ndim, size, dtype, nbytes, flags = (
        property(operator.attrgetter(f"_host.{name}"))
        for name in ("shape", "ndim", "size", "dtype", "nbytes", "flags")
    )
    data = property(lambda self: SimpleNamespace(ptr=self._host))
    T = property(lambda self: ndarray(self._host.T))

    def __array__(self, *arguments, **options):
        raise TypeError("A device array does not turn into a NumPy array. Call its get().")

    def __array_ufunc__(self, ufunc, method, *operands, **options):
        if method != "__call__":
            return NotImplemented
        return kernel(f"cupy.{ufunc.__name__}", ufunc)(*operands, **options)

    def __reduce__(self):
        return upload, (self.get(),)

    def __len__(self):
        return len(self._host)

    def __iter__(self):
        return (self[at] for at in range(len(self)))

    def __getitem__(self, where):
        return ndarray(self._host[_index(where)])

    def __setitem__(self, where, values):
        counts["launches"] += 1
        self._host[_index(where)] = unwrapped(values)

    def view(self, dtype):
        return ndarray(self._host.view(dtype))

    def get(self):
        counts.update(syncs=1, downloads=1, vectors=self.size > FEW_NUMBERS)
        return self._host.copy()

    def set(self, host):
        if not (self.flags.forc and (host.shape, host.dtype) == (self.shape, self.dtype)):
            raise ValueError("Only an array of the same shape and type is copied into place.")
        counts.update(syncs=1, uploads=1, vectors=self.size > FEW_NUMBERS)
        self._host[...] = host


def upload(host, dtype=None, order="K"):
    host = np.array(host, dtype=dtype, order=order or "K")
    if host.dtype.kind not in "biufc":
        raise ValueError(f"A device array cannot hold {host.dtype}.")
    counts.update(uploads=1, vectors=host.size > FEW_NUMBERS)
    return ndarray(host)


def unwrapped(value):
    if type(value) is ndarray:
        return value._host
    if isinstance(value, np.ndarray):
        raise TypeError("A NumPy array cannot be an operand on the device.")
    if isinstance(value, list | tuple):
        return type(value)(map(unwrapped, value))
    return value


def wrapped(value):
    """Even a sum stays on the device."""
    if isinstance(value, (np.ndarray, np.generic)):
        return ndarray(value)
    return tuple(map(wrapped, value)) if isinstance(value, list | tuple) else value


def kernel(name, function, syncs=False):
    quiet, multiplies = np.errstate(all="ignore")(function), "matmul" in name

    def launch(*arguments, **options):
        calls.add((name, len(arguments), tuple(options)))
        counts["launches"] += 1
        counts["syncs"] += syncs
        if multiplies:
            arguments = _laid_out_for_cublas(arguments)
        options = options and {key: unwrapped(value) for key, value in options.items()}
        return wrapped(quiet(*map(unwrapped, arguments), **options))

    launch.__name__ = name.rpartition(".")[2]
    return launch


def _laid_out_for_cublas(factors):
    """CuPy copies a matrix with gaps, and a stack of matrices that is not in C's order."""
    stacked = max(unwrapped(each).ndim for each in factors) > 2
    return [
        each
        if each.flags.c_contiguous or (each.flags.f_contiguous and not stacked)
        else each.copy()
        for each in factors
    ]


def _index(where):
    """Indices may come from the host. A mask's number of entries has to go there."""
    parts = where if isinstance(where, tuple) else (where,)
    for part in parts:
        if isinstance(part, np.ndarray | list):
            counts.update(uploads=1, vectors=len(part) > FEW_NUMBERS)
        counts["launches"] += isinstance(part, np.ndarray | list | ndarray)
        counts["syncs"] += isinstance(part, ndarray) and part.dtype == bool
    return tuple(part._host if isinstance(part, ndarray) else part for part in parts)


def _operator(name):
    launch = kernel(f"cupy.ndarray.{name}", getattr(np.ndarray, name))
    in_place = name.startswith("__i") and name != "__invert__"

    def method(self, *others):
        if others and not isinstance(others[0], _OPERANDS):
            return NotImplemented
        found = launch(self, *others)
        return self if in_place else found

    return method


_OPERANDS = ndarray, float, int, complex, np.ndarray, np.generic
_BINARY = ["add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "and", "or", "xor"]
_OTHERS = ["matmul", "lt", "le", "gt", "ge", "eq", "ne", "neg", "pos", "abs", "invert"]
for _name in [*_OTHERS, *(side + name for name in _BINARY for side in ("", "r", "i"))]:
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
for _name in [
    "all",
    "any",
    "argmax",
    "argmin",
    "astype",
    "copy",
    "max",
    "mean",
    "min",
    "ravel",
    "reshape",
    "sum",
    "take",
]:
    setattr(ndarray, _name, kernel(f"cupy.ndarray.{_name}", getattr(np.ndarray, _name)))
for _name in ("__bool__", "__float__", "__int__", "item", "tolist"):
    setattr(ndarray, _name, lambda self, name=_name: getattr(self.get(), name)())
