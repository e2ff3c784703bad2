"""Saved attributes as plain host arrays, and back."""

from collections.abc import Iterable
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Device

State: TypeAlias = dict[str, NDArray[Any]]

_ON_HOST = (np.ndarray, np.generic, int, float)


def collect(owner: object, names: Iterable[str], device: Device) -> State:
    """Copies of the named attributes."""
    values = {name: attrgetter(name)(owner) for name in names}
    return {
        name: np.array(value if isinstance(value, _ON_HOST) else device.get(value))
        for name, value in values.items()
    }


def assign(owner: object, state: State, device: Device) -> None:
    """Set attributes to copies of `state`, each in the kind of place where it is now."""
    for name, saved in state.items():
        path, _, last = name.rpartition(".")
        holder = attrgetter(path)(owner) if path else owner
        value = saved.item() if saved.ndim == 0 else np.array(saved)
        setattr(
            holder,
            last,
            value if isinstance(getattr(holder, last), _ON_HOST) else device.put(value),
        )


def prefixed(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": value for name, value in state.items()}


def under(prefix: str, state: State) -> State:
    """The inverse of `prefixed`, leaving out the other entries."""
    start = f"{prefix}/"
    return {name.removeprefix(start): state[name] for name in state if name.startswith(start)}
