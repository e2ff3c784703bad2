"""Saved attributes as plain host arrays, and back."""

from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Device
from rayrbc.core.saved import Saved
from rayrbc.linalg.sharded import Sharded, gather_at_first, split_like
from rayrbc.protocol import Shard

State: TypeAlias = dict[str, NDArray[Any]]

_ON_HOST = (np.ndarray, np.generic, int, float)


def collect(owner: object, saved: Saved, device: Device) -> State:
    """Copies of the saved attributes, by their keys."""
    return {key: _joined(attrgetter(path)(owner), device) for key, path in saved.items()}


def state_of(shard: Shard) -> State:
    return collect(shard, shard.saved, shard.device)


def _joined(value: Any, device: Device) -> NDArray[Any]:
    parts = [p if isinstance(p, _ON_HOST) else device.get(p) for p in gather_at_first(value)]
    return np.concatenate(parts, axis=-1) if len(parts) > 1 else np.array(parts[0])


def lengths(owner: object, saved: Saved) -> dict[str, int]:
    return {key: attrgetter(path)(owner).shape[0] for key, path in saved.items()}


def assign(owner: object, saved: Saved, state: State, device: Device) -> None:
    """Set attributes to copies of `state`, each in the kind of place where it is now."""
    for key, attribute in saved.items():
        path, _, last = attribute.rpartition(".")
        parent = attrgetter(path)(owner) if path else owner
        value = state[key].item() if state[key].ndim == 0 else np.array(state[key])
        if isinstance(now := getattr(parent, last), Sharded):
            value = split_like(now, value)
        elif not isinstance(now, _ON_HOST):
            value = device.put(state[key].copy())
        setattr(parent, last, value)


def prefixed(prefix: str, state: State) -> State:
    return {f"{prefix}/{name}": value for name, value in state.items()}


def under(prefix: str, state: State) -> State:
    """The inverse of `prefixed`, leaving out the other entries."""
    start = f"{prefix}/"
    return {name.removeprefix(start): state[name] for name in state if name.startswith(start)}
