"""Reading PyTorch's data sets, whose transforms may be random."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import default_collate

from rayrbc.core.errors import InputError
from rayrbc.core.fingerprint import fingerprint
from rayrbc.problems.federated.seeds import seeded, seeded_like_torch

CHUNK = 64  # items at a time
TRIALS = 512  # items that are read twice more, to see whether the seeds decide them


def as_numpy(values: Any) -> NDArray[Any]:
    return np.asarray(values.detach().cpu().numpy() if torch.is_tensor(values) else values)


def batch_of(data: Any, rows: Sequence[int], name: str = "a data set") -> tuple[Any, NDArray[Any]]:
    """The inputs and the targets, drawn by PyTorch's present seed."""
    with seeded_like_torch():
        items = [data[row] for row in rows]
    if not all(isinstance(item, tuple | list) and len(item) == 2 for item in items):
        raise InputError(f"Each item of {name} must be a pair (input, target).")
    try:
        inputs = default_collate([item[0] for item in items])
        targets = np.array([as_numpy(item[1]) for item in items])
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"The items of {name} do not stack into a batch: {error}") from error
    if torch.is_tensor(inputs) and inputs.is_floating_point():
        inputs = inputs.detach().float()
    return inputs, targets


def read_through(data: Any, rows: Sequence[int], name: str) -> tuple[NDArray[Any], str]:
    """The targets, and a digest of the items. Fixed seeds make random transforms repeat."""
    targets: list[Any] = []
    digests = []
    for at in range(0, len(rows), CHUNK):
        with seeded(at):
            inputs, own = batch_of(data, rows[at : at + CHUNK], name)
        targets.extend(own)
        digests.append(fingerprint((inputs, own)))
    return np.array(targets), fingerprint(digests)


def are_repeatable(sets: Sequence[Any]) -> bool:
    """Not if a transform has a generator of its own, which no seed of ours reaches."""
    for data in sets:
        count = min(len(data), -(-TRIALS // len(sets)))
        rows = np.linspace(0, len(data) - 1, count, dtype=int).tolist()
        if read_through(data, rows, "")[1] != read_through(data, rows, "")[1]:
            return False
    return True
