"""A generated quadratic game, of which each client holds its own version."""

import math
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Device, Vector
from rayrbc.core.errors import check_count, check_limit, check_positive
from rayrbc.forms.federated.form import Federated
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.prox import Product, Simplex

PRODUCTS_PER_SOLVE = 2
LARGEST, MOST_CLIENTS = 20_000, 100_000
MOST_ENTRIES = 10**10  # 80 GB, across a cluster, and as much again for the resolvents


def federated_minimax(
    dimension: int = 100,
    *,
    clients: int = 10,
    heterogeneity: float = 1.0,
    simplices: bool = False,
    seed: int = 0,
) -> Federated:
    """A generated quadratic game, of which each client holds its own version.

        min_u max_v  mean(uᵀPu/2 + bᵀu + uᵀHv - vᵀQv/2 - cᵀv)

    The mean is over the clients. Each client's game is monotone, and is generated on the worker
    that owns it.

    Args:
        dimension: The length of `x`, from 2 to 20,000.
        clients: The number of clients, at most 100,000. `clients·dimension²` is at most 1e10.
        heterogeneity: The size of a client's own part of the data, relative to the common part.
        simplices: Whether `u` and `v` are mixed strategies: non-negative, and adding up to 1.
        seed: The seed of the data.

    Returns:
        A [`Federated`][rayrbc.problems.Federated] problem in `x = [u, v]`.

    Examples:
        >>> import rayrbc
        >>> rayrbc.solve(rayrbc.problems.federated_minimax(4, clients=3)).status
        'converged'
    """
    check_count("problem.dimension", dimension, least=2, most=LARGEST)
    check_count("problem.clients", clients, most=MOST_CLIENTS)
    check_limit("problem.clients times problem.dimension²", clients * dimension**2, MOST_ENTRIES)
    check_count("problem.seed", seed, least=0)
    check_positive("problem.heterogeneity", heterogeneity, or_zero=True)
    sizes = (dimension // 2, dimension - dimension // 2)
    prox = Product([(Simplex(), size) for size in sizes]) if simplices else None
    games = [_Game(dimension, heterogeneity, seed, client) for client in range(clients)]
    problem = Federated(games, prox=prox)
    problem.work, problem.movable = PRODUCTS_PER_SOLVE * clients * dimension**2, True
    return problem


@dataclass
class _Game(Operator):
    dimension: int
    heterogeneity: float
    seed: int
    client: int

    @property
    def bytes_to_load(self) -> int:
        return 8 * 2 * self.dimension**2

    def load(self, device: Device) -> Affine:
        data = self._draw(0) + self.heterogeneity * self._draw(1 + self.client)
        noise, offset = data[:-1] / math.sqrt(self.dimension), data[-1]
        half = self.dimension // 2
        first, second, coupling = noise[:half, :half], noise[half:, half:], noise[:half, half:]
        matrix = np.block([[first @ first.T, coupling], [-coupling.T, second @ second.T]])
        return Affine(matrix, offset / math.sqrt(self.dimension)).load(device)

    def _draw(self, stream: int) -> Vector:
        rng = np.random.default_rng([self.seed, stream])
        return rng.standard_normal((self.dimension + 1, self.dimension))
