"""Values with a part on each shard, and the few operations on them that communicate.

Code over these reads as if it ran in one process. Arithmetic, indexing, attributes and calls act on
each part. `a @ b`, `total`, `largest`, `whole` and `gather` communicate. A *whole* value is a plain
one, the same for all shards, and every function here takes those too. With one shard in this
process, a sharded value is simply its part.

The parts may be in other processes. So a function that is given to `each` is one of a module or of
a class, and changes none of its whole arguments. Arrays are split along their last axis.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, namespace

Combine: TypeAlias = Callable[[Any, Any], Any]


class Communicator:
    """Runs functions on the parts, and combines their results. Here all are in this process."""

    def __init__(self, size: int, device: Device) -> None:
        self.size, self.shard_device = size, device
        self.device = device  # where whole arrays are

    def scatter(self, values: Sequence[Any]) -> Any:
        """A sharded value with these parts, one for each shard."""
        return values[0] if self.size == 1 else Sharded(self, list(values))

    def split(self, array: Any, bounds: Sequence[int] | Indices, on_host: bool = False) -> Any:
        """A copy of a host array on the shards, of which number `k` begins at `bounds[k]`."""
        pieces = [array[..., first:stop] for first, stop in pairwise(bounds)]
        return each(_copied_to, Device() if on_host else self.shard_device, self.scatter(pieces))

    def each(self, function: Callable[..., Any], arguments: Sequence[Any]) -> "Sharded":
        return Sharded(self, [function(*part_of(arguments, at)) for at in range(self.size)])

    def gather(self, value: "Sharded") -> list[Any]:
        return list(value.parts)

    def gather_at_first(self, value: "Sharded") -> list[Any]:
        return self.gather(value)

    def reduce(self, combine: Combine, value: "Sharded") -> Any:
        return in_pairs(partial(by_entries, combine), self.gather(value))

    def exchange(self, outgoing: "Sharded", senders: Sequence[Sequence[int]]) -> "Sharded":
        """Deliver each shard's dictionary, whose keys are the receivers, and are then the senders.

        `senders` lists, for each shard and in order, those that have something for it.
        """
        sent = outgoing.parts
        return Sharded(self, [{at: sent[at][to] for at in own} for to, own in enumerate(senders)])


class Sharded:
    """A vector, a stack of vectors or any other object, with a part on each shard."""

    __slots__ = ("communicator", "parts")
    communicator: Communicator
    parts: Any  # those in this process, or the communicator's key to them

    def __init__(self, communicator: Communicator, parts: Any) -> None:
        object.__setattr__(self, "communicator", communicator)
        object.__setattr__(self, "parts", parts)

    def __getattr__(self, name: str) -> Any:
        if name in REDUCTIONS:
            return partial(_reduced, name, self)
        if name.startswith("__") or name in NOT_BY_PARTS:
            raise AttributeError(f"A sharded value has no {name}. Use `each`, or `whole`.")
        return each(getattr, self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        each(setattr, self, name, value)

    def __call__(self, *arguments: Any) -> Any:
        return each(operator.call, self, *arguments)

    def __matmul__(self, other: Any) -> Any:
        """The inner product, of two vectors or of each in a stack with one."""
        return total(each(operator.matmul, self, other))

    def __rmatmul__(self, shares: Array) -> Any:
        """A combination of the vectors in a stack."""
        return each(operator.matmul, shares, self)

    def __bool__(self) -> bool:
        raise TypeError("A sharded value has no truth. Use `.any()`, or `largest`.")

    def __iter__(self) -> Any:
        raise TypeError("A sharded value cannot be unpacked. Index it, or use `gather`.")

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise TypeError("A sharded value is no NumPy array. Use `each`, or `whole`.")

    def __array_ufunc__(self, ufunc: Any, how: str, *arguments: Any, **options: Any) -> Any:
        if how != "__call__" or options or (ufunc.signature and ufunc is not np.matmul):
            return NotImplemented
        if ufunc is np.matmul and arguments[0] is self:
            return self @ arguments[1]
        name = OPERATORS_OF_UFUNCS.get(ufunc.__name__)  # which any device's arrays understand
        return each(getattr(operator, name) if name else ufunc, *map(plain, arguments))

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if options or function.__name__ not in (*REDUCTIONS, *BY_ENTRIES):
            return NotImplemented
        return getattr(_Namespace(), function.__name__)(*arguments)

    def __array_namespace__(self, api_version: str | None = None) -> "_Namespace":
        return _Namespace()


def each(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function on each shard, with its parts of the sharded arguments."""
    for argument in arguments:
        if type(argument) is Sharded:
            return argument.communicator.each(function, arguments)
    return function(*arguments)


def total(value: Any) -> Any:
    """The sum of the parts: numbers, arrays of one shape, or tuples of those, in one exchange."""
    return reduce(operator.add, value)


def largest(value: Any) -> Any:
    """Likewise, their maximum, entry by entry."""
    return reduce(_larger, value)


def reduce(combine: Combine, value: Any) -> Any:
    """The parts combined two at a time, and tuples entry by entry."""
    if isinstance(value, tuple) and any(type(entry) is Sharded for entry in value):
        raise TypeError("Give `each` a function that returns the tuple.")
    if type(value) is not Sharded:
        return value
    return value.communicator.reduce(combine, value)


def gather(value: Any) -> list[Any]:
    """The parts, in the order of the shards."""
    return value.communicator.gather(value) if type(value) is Sharded else [value]


def gather_at_first(value: Any) -> list[Any]:
    """For a result that only the first worker hands on. The others may get just their own part."""
    return value.communicator.gather_at_first(value) if type(value) is Sharded else [value]


def whole(array: Any) -> Array:
    """The parts of an array, joined."""
    if type(array) is not Sharded:
        return array
    parts = gather(array)
    return namespace(parts[0]).concat(parts, axis=-1)


def split_like(model: Sharded, array: Any) -> Any:
    """A copy of a host array, split as `model` is, and on the host if that is."""
    lengths, on_host = gather(each(_length, model)), gather(each(isinstance, model, np.ndarray))
    return model.communicator.split(array, np.cumsum([0, *lengths]), all(on_host))


def part_of(arguments: Sequence[Any], at: int) -> list[Any]:
    return [one.parts[at] if type(one) is Sharded else one for one in arguments]


def in_pairs(combine: Combine, values: Sequence[Any]) -> Any:
    """In the order that an all-reduce among the workers takes, so that both round alike."""
    core = 1 << len(values).bit_length() - 1
    values = [*map(combine, values, values[core:]), *values[len(values) - core : core]]
    while len(values) > 1:
        values = list(map(combine, values[::2], values[1::2]))
    return values[0]


def mapped(change: Callable[[Any], Any], value: Any) -> Any:
    """A value in new tuples, lists and dictionaries, with a change made to all else in it."""
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))([mapped(change, one) for one in value])
    if isinstance(value, Mapping):
        return {key: mapped(change, one) for key, one in value.items()}
    return change(value)


def by_entries(combine: Combine, one: Any, other: Any) -> Any:
    if isinstance(one, tuple):
        return getattr(one, "_make", tuple)(map(partial(by_entries, combine), one, other))
    return combine(one, other)


def _larger(one: Any, other: Any) -> Any:
    return (np if np.isscalar(one) else namespace(one)).maximum(one, other)


def _smaller(one: Any, other: Any) -> Any:
    return (np if np.isscalar(one) else namespace(one)).minimum(one, other)


def plain(operand: Any) -> Any:
    """Python's numbers mix with any device's arrays, and NumPy's need not."""
    is_numpys = isinstance(operand, np.generic | np.ndarray) and not operand.ndim
    return operand.item() if is_numpys else operand


def _length(array: Array) -> int:
    return int(array.shape[-1])


def _copied_to(device: Device, array: Any) -> Array:
    return device.put(np.array(array))


REDUCTIONS: dict[str, Combine] = {
    "sum": operator.add,
    "count_nonzero": operator.add,
    "max": _larger,
    "min": _smaller,
    "any": operator.or_,
    "all": operator.and_,
}
BY_ENTRIES = (
    *("where", "clip", "zeros_like", "ones_like", "full_like", "abs", "sign", "sqrt", "exp", "log"),
    *("log1p", "expm1", "maximum", "minimum", "isfinite", "isinf", "isnan", "square"),
)
# What an array would answer for one part alone, and so wrongly.
NOT_BY_PARTS = {"shape", "size", "mean", "std", "var", "dot", "prod", "cumsum", "argmax", "argmin"}
NOT_BY_PARTS |= {
    "argsort",
    "sort",
    "nonzero",
    "tolist",
    "item",
    "cumprod",
    "searchsorted",
    "nbytes",
}
OPERATORS_OF_UFUNCS = {"multiply": "mul", "subtract": "sub", "divide": "truediv"}
OPERATORS_OF_UFUNCS |= {"add": "add", "matmul": "matmul"}


class _Namespace:
    """The array API's functions that act entry by entry, and its reductions to one number."""

    __name__ = "sharded"

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name in REDUCTIONS:
            return partial(_reduced, name)
        if name not in BY_ENTRIES:
            raise AttributeError(f"{name} does not take sharded arrays. Use `each`, or `whole`.")
        return partial(each, partial(_in_namespace, name))


def _in_namespace(name: str, *arguments: Any) -> Any:
    array = next(one for one in arguments if getattr(one, "ndim", 0))
    return getattr(namespace(array), name)(*arguments)


def _reduced(name: str, array: Sharded) -> Any:
    return reduce(REDUCTIONS[name], each(_in_namespace, name, array))


def _define_operators() -> None:
    def forward(function: Any) -> Any:
        return lambda *operands: each(function, *map(plain, operands))

    def reflected(function: Any) -> Any:
        return lambda one, other: each(function, plain(other), one)

    for name in ("add", "sub", "mul", "truediv", "pow", "and", "or"):
        setattr(Sharded, f"__r{name}__", reflected(getattr(operator, f"__{name}__")))
        for dunder in (f"__{name}__", f"__i{name}__"):
            setattr(Sharded, dunder, forward(getattr(operator, dunder)))
    for name in ("neg", "abs", "invert", "lt", "le", "gt", "ge", "eq", "ne", "getitem", "setitem"):
        setattr(Sharded, f"__{name}__", forward(getattr(operator, name)))


_define_operators()
