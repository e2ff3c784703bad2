"""What a block method keeps between rounds, and what it may send."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.core.saved import Saved, keys
from rayrbc.linalg.sharded import Sharded


class State:
    """What a method keeps between rounds: real numbers and dense arrays, as attributes.

    Each block has a state `own`, and the driver has the state `shared`. A checkpoint keeps both.
    Assigning an array stores a copy of it, unless the method is `batched`.

    Add every entry in `init_block` or `init`, because the names and shapes are fixed after that.
    The entries that a state begins with, such as `x`, can never change their shape. A name that
    begins with `_` is exempt: it may hold anything, and no checkpoint keeps it.
    """

    __slots__ = ("__dict__", "_begins_with", "_is_fixed")

    def __init__(self, **entries: Any) -> None:
        object.__setattr__(self, "_is_fixed", False)
        object.__setattr__(self, "_begins_with", tuple(entries))
        for name, value in entries.items():
            setattr(self, name, value)

    def __setattr__(self, name: str, value: Any) -> None:
        held = vars(self)
        if name in held and value is held[name]:  # changed in place
            return
        if name.startswith("_"):
            held[name] = value
            return
        value = _kept(name, value)
        if self._is_fixed and name not in held:
            raise InputError(f"The state has no {name} yet. Set it in init or init_block first.")
        keeps_its_shape = name in held and (self._is_fixed or name in self._begins_with)
        if keeps_its_shape and _shape(value) != _shape(held[name]):
            raise InputError(
                f"The state's {name} must keep its shape {_shape(held[name])}, "
                f"and cannot become {_shape(value)}."
            )
        held[name] = value

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(
            f"The state has no {name}, only: {', '.join(vars(self)) or 'nothing'}."
        )

    @staticmethod
    def from_entries(entries: dict[str, Any]) -> "State":
        """Make a state from a dictionary, without copying or checking its entries."""
        state = State()
        vars(state).update(entries)
        return state

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (), vars(self)

    def __repr__(self) -> str:
        return f"State({', '.join(f'{name}={value!r}' for name, value in vars(self).items())})"


class UncheckedState(State):
    """A batched method's, whose assignments cost nothing.

    It may also hold sharded vectors, and objects that list what they keep in their own `saved`.
    """

    __slots__ = ()
    __setattr__ = object.__setattr__  # type: ignore[assignment]


def fix(state: State) -> None:
    object.__setattr__(state, "_is_fixed", True)


def saved_in(state: State) -> Saved:
    """What a checkpoint keeps of it."""
    saved = keys()
    for name, value in vars(state).items():
        if name.startswith("_"):
            continue
        if isinstance(value, Sharded) or _is_on_host(value) or _is_array(value):
            saved |= keys(name)
        else:
            saved |= keys(**{name: (name, getattr(value, "saved", None) or _kept(name, value))})
    return saved


def with_arrays(change: Callable[[Array], Array], value: Any) -> Any:
    """A message or a reply in new containers, with a change made to each of its arrays."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and not value.ndim):
        return value.item()
    if value is None or isinstance(value, int | float | str | slice | range):
        return value
    if _is_array(value):
        return change(value)
    if isinstance(value, State):
        public = {name: entry for name, entry in vars(value).items() if not name.startswith("_")}
        return State.from_entries(with_arrays(change, public))
    if isinstance(value, dict):
        return {key: with_arrays(change, entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        entries = [with_arrays(change, entry) for entry in value]
        return getattr(value, "_make", type(value))(entries)
    raise InputError(
        "A message or a reply holds dense arrays, numbers and slices, alone or in tuples, lists "
        f"and dictionaries, but not {type(value).__name__}."
    )


def reported_as(hook: str, point: Array | None, held: Array) -> Array:
    """What a hook has returned in place of a part of the state, if anything."""
    if point is None:
        return held
    if not _is_array(point) or _shape(point) != _shape(held):
        found = f"shape {_shape(point)}" if _is_array(point) else f"a {type(point).__name__}"
        raise InputError(f"{hook} must return an array of shape {_shape(held)}, not {found}.")
    return point


class Joined:
    """Under each name, that entry of many states as one vector. A type's code leads each part."""

    def __init__(self, states: Sequence[State], device: Device) -> None:
        vars(self)["_held"] = states, device

    def __getattr__(self, name: str) -> Vector:
        states, device = vars(self)["_held"]
        entries = (_on_host(getattr(state, name), device) for state in states)
        parts = [part for one in entries for part in ([ord(one.dtype.char)], _as_floats(one))]
        return np.concatenate(parts, dtype=np.float64)

    def __setattr__(self, name: str, joined: Vector) -> None:
        (states, device), at = vars(self)["_held"], 0
        for state in states:
            old = getattr(state, name)
            size, kind = int(np.prod(_shape(old))), chr(int(joined[at]))
            part = joined[at + 1 : at + 1 + size]
            new = (part.view(kind) if _is_long(kind) else part.astype(kind)).reshape(_shape(old))
            setattr(state, name, new if _is_on_host(old) else device.put(new))
            at += 1 + size


def _as_floats(array: Any) -> Any:
    return array.ravel().view(np.float64) if _is_long(array.dtype.char) else array.ravel()


def _is_long(kind: str) -> bool:
    """A float would round such an integer, so it carries its bits."""
    return np.dtype(kind).kind in "iu" and np.dtype(kind).itemsize == 8


def _kept(name: str, value: Any) -> Any:
    if _is_on_host(value) and (copy := np.array(value)).dtype.kind in "biuf":
        return copy if copy.ndim else copy.item()
    if _is_array(value) and not _is_on_host(value):
        return namespace(value).asarray(value, copy=True)
    raise InputError(
        f"The state's {name} must be a real number or a dense array of them, so that a checkpoint "
        f"can keep it, but it is {getattr(value, 'dtype', type(value).__name__)}."
    )


def _is_array(value: object) -> bool:
    return hasattr(value, "__array_namespace__") or hasattr(value, "__cuda_array_interface__")


def _is_on_host(value: object) -> bool:
    return isinstance(value, np.ndarray | np.generic | int | float)


def _on_host(value: Any, device: Device) -> Any:
    return np.asarray(value) if _is_on_host(value) else device.get(value)


def _shape(value: Any) -> tuple[int, ...]:
    return tuple(getattr(value, "shape", ()))
