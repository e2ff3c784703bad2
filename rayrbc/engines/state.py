"""Saved attributes as plain host arrays, and back."""

from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Device
from rayrbc.core.saved import Saved
from rayrbc.linalg.sharded import Sharded, split_like, whole

State: TypeAlias = dict[str, NDArray[Any]]

_ON_HOST = (np.ndarray, np.generic, int, float)


def collect(owner: object, saved: Saved, device: Device) -> State:
    """Copies of the saved attributes, by their keys."""
    values = {key: whole(attrgetter(path)(owner)) for key, path in saved.items()}
    return {
        name: np.array(value if isinstance(value, _ON_HOST) else device.get(value))
        for name, value in values.items()
    }


def lengths(owner: object, saved: Saved) -> dict[str, int]:
    return {key: attrgetter(path)(owner).shape[0] for key, path in saved.items()}


def assign(owner: object, saved: Saved, state: State, device: Device) -> None:
    """Set attributes to copies of `state`, each in the kind of place where it is now."""
    for key, attribute in saved.items():
        path, _, last = attribute.rpartition(".")
        holder = attrgetter(path)(owner) if path else owner
        value = state[key].item() if state[key].ndim == 0 else np.array(state[key])
        if isinstance(now := getattr(holder, last), Sharded):
            value = split_like(now, value)
        elif not isinstance(now, _ON_HOST):
            value = device.put(state[key].copy())
        setattr(holder, last, value)


def prefixed(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": value for name, value in state.items()}


def under(prefix: str, state: State) -> State:
    """The inverse of `prefixed`, leaving out the other entries."""
    start = f"{prefix}/"
    return {name.removeprefix(start): state[name] for name in state if name.startswith(start)}
