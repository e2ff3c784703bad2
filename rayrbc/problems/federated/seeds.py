"""Seeding the global generators, which a user's module and data set draw from."""

import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

_turn = threading.RLock()  # PyTorch's generator and its number of threads belong to the process


@contextmanager
def seeded(seed: int, threads: int = 1) -> Iterator[None]:
    """Inside, PyTorch has this seed and so many threads. It gets its own back afterwards."""
    with _turn:
        state, before = torch.get_rng_state(), torch.get_num_threads()
        torch.default_generator.manual_seed(seed)
        _use(threads)
        try:
            yield
        finally:
            torch.set_rng_state(state)
            _use(before)


@contextmanager
def seeded_like_torch() -> Iterator[None]:
    """Inside, NumPy's and Python's generators follow PyTorch's seed, as in a loader's worker."""
    of_numpy, of_python = np.random.get_state(legacy=False), random.getstate()
    # All three are Mersenne Twisters, so with the same seed NumPy would repeat PyTorch's draws.
    np.random.seed(np.random.SeedSequence(torch.initial_seed()).generate_state(4))
    random.seed(torch.initial_seed())
    try:
        yield
    finally:
        np.random.set_state(of_numpy)
        random.setstate(of_python)


def _use(threads: int) -> None:
    if threads != torch.get_num_threads():  # setting it empties the cache of convolutions
        torch.set_num_threads(threads)
