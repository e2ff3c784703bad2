"""Dealing pooled samples out to clients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices
from rayrbc.core.errors import InputError, check_choice, check_count, check_positive

GROUPS_OF_TARGETS = 10  # numeric targets are skewed by decile


def deal(
    targets: NDArray[Any],
    clients: int,
    partition: str,
    concentration: float,
    seed: int,
    by_class: bool = False,
) -> Indices:
    """The client of each sample. Every client gets at least one."""
    check_count("problem.clients", clients)
    check_choice("problem.partition", partition, ("even", "dirichlet"))
    check_positive("problem.concentration", concentration)
    check_count("problem.seed", seed, least=0)
    if clients > len(targets):
        raise InputError(
            f"{clients} clients are more than the {len(targets)} samples, and each needs one."
        )
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(targets))
    owners = np.empty(len(targets), np.int64)
    owners[order] = np.arange(len(targets)) % clients
    if partition == "dirichlet":
        groups, spare = _groups(targets, by_class), order[clients:]
        for group in np.unique(groups):
            samples = spare[groups[spare] == group]
            shares = rng.dirichlet(np.full(clients, float(concentration)))
            owners[samples] = rng.choice(clients, size=len(samples), p=shares)
    return owners


def _groups(targets: NDArray[Any], by_class: bool) -> Indices:
    labels, groups = np.unique(targets, return_inverse=True)
    if by_class or len(labels) <= GROUPS_OF_TARGETS:
        return groups
    return groups * GROUPS_OF_TARGETS // len(labels)
