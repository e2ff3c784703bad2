"""Vector work that costs a GPU few launches and few waits, and is plain NumPy on the host."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast, get_args

import numpy as np

from rayrbc.core.arrays import CUPY, Array, is_on_a_gpu
from rayrbc.linalg.fetching import fetched
from rayrbc.linalg.sharded import Sharded, each, plain, total
from rayrbc.linalg.tracing import PREAMBLE, Fixed, traced

Function = TypeVar("Function", bound=Callable[..., Any])
OF_THE_HOST = frozenset({np.ndarray, np.float64, np.bool_, float, int, bool, str, type(None)})


def fused(function: Function) -> Function:
    """Make one kernel, on a GPU, of a function that acts entry by entry on arrays and numbers.

    They may be sharded. It may branch only on an argument that is a flag, a text or None. On a GPU
    each result has the shape of all operands together. The annotation says if there are several.
    """
    results = len(get_args(function.__annotations__["return"]))

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if OF_THE_HOST.issuperset(map(type, arguments)):  # small problems feel the other tests
            return function(*arguments)
        if Sharded in map(type, arguments):
            found = each(call, *map(plain, arguments))
            return tuple(found[at] for at in range(results)) if results else found
        if not any(map(is_on_a_gpu, arguments)):
            return function(*arguments)
        kinds = tuple(map(_kind_of, arguments))
        kernel = _kernel(CUPY.ElementwiseKernel, function, kinds)
        return kernel(*(a for a, kind in zip(arguments, kinds, strict=True) if type(kind) is str))

    return cast(Function, call)


def dot(x: Array, y: Array) -> Array:
    """`x @ y` for two vectors. It stays on their device."""
    return total(each(own_dot, x, y))


def own_dot(x: Array, y: Array) -> Array:
    """A shard's share of that. CuPy's `@` would store all the products before it sums them."""
    if is_on_a_gpu(x) and _suits_cublas(x) and _suits_cublas(y):
        import cupy.cublas

        return cupy.cublas.dot(x, y)
    return x @ y


def numbers(*values: Any) -> list[float]:
    """Numbers of the host or of a device, as Python's. Those of a GPU come in one copy."""
    return list(map(float, fetched(*values) if any(map(is_on_a_gpu, values)) else values))


def _suits_cublas(vector: Array) -> bool:
    is_plain = vector.ndim == 1 and vector.size and vector.flags.c_contiguous
    return bool(is_plain and vector.dtype == float)


def _kind_of(argument: Any) -> str | Fixed:
    if is_on_a_gpu(argument):
        return _name_of(argument.dtype)
    is_fixed = argument is None or isinstance(argument, bool | np.bool_ | str)
    return Fixed(argument) if is_fixed else "float64"


_name_of = cache(str)  # NumPy takes a third of a launch's time to name a type


@cache
def _kernel(make: Any, function: Callable[..., Any], kinds: tuple[str | Fixed, ...]) -> Any:
    """It rounds each product, as NumPy does."""
    name = f"fused_{function.__name__}"
    return make(*traced(function, kinds), name, preamble=PREAMBLE, options=("--fmad=false",))
