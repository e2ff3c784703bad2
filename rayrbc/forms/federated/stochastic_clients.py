"""A worker's clients, if their values are random estimates."""

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, namespace
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.federation import proximal
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.stochastic import Draws, drawing_from
from rayrbc.pieces.prox import Prox

POWER_STEPS = 5
FIRST_REACH = 1e-3  # of a probe, relative to the point


class Conditions(NamedTuple):
    """What the server adds to each message."""

    round: int
    purpose: int
    step: float  # a forward step that is safe
    follows_curvature: bool  # whether the method goes by that step
    buffers: Vector


class StochasticClients(ClientGroup):
    """A client's evaluations in a round draw one after another from its generator."""

    def __init__(self, operators: Sequence[Operator], first: int) -> None:
        super().__init__(operators)
        self.first = first

    def begin(self, seed: int, conditions: Conditions) -> None:
        self.conditions, self.draws = conditions, Draws(seed, *conditions[:2])
        self.probes_curvature = conditions.follows_curvature
        self.curvatures: dict[int, float] = {}

    def probe(self, client: int, x: Array, rng: np.random.Generator) -> Array:
        """An estimate of `G_i x` that leaves no trace in the buffers."""
        with drawing_from(rng):
            return self.clients[client](x)

    def estimate(
        self, client: int, rng: np.random.Generator, x: Array, values: Array, row: int
    ) -> None:
        values[row, :] = self.probe(client, x, rng)

    def buffers_of(self, client: int) -> Vector:
        """As its evaluations in this round have left them."""
        return self.conditions.buffers

    def findings(self, active: Indices) -> tuple[Vector, Vector]:
        """For the server, after an update: each client's curvature or NaN, and its buffers."""
        clients = active.tolist()
        curvatures = [self.curvatures.get(client, math.nan) for client in clients]
        return np.array(curvatures), np.stack(list(map(self.buffers_of, clients)))

    def evaluate(self, active: Indices, points: Array) -> Array:
        values = self._room_for(points)
        for row, client in enumerate(active.tolist()):
            x, rng = points[row, :], self.draws[self.first + client]
            is_probed = self.probes_curvature and client not in self.curvatures
            again = deepcopy(rng) if is_probed else None
            self.estimate(client, rng, x, values, row)
            if again:
                move = -self.conditions.step * (value := values[row, :])
                self.curvatures[client] = _slope(self.probe(client, x + move, again) - value, move)
        return values

    def _room_for(self, points: Array) -> Array:
        return self.device.xp.empty_like(points)

    def approach(
        self, active: Indices, points: Array, steps: Array, z: Array, local_steps: int
    ) -> Array:
        """Toward the `z` with `z + steps·G_i z = point`, by steps explicit in `G_i` alone.

        The server's step dates from the last round, so a client that meets more curvature
        shortens it.
        """
        self.probes_curvature = True
        values = self.evaluate(active, z)
        met = np.array([[self.curvatures[client]] for client in active.tolist()])
        step = self.device.put(1 / np.fmax(met, 1 / self.conditions.step).astype(self.precision))
        kept = steps / (steps + step)
        pull, z = (1 - kept) * points, z * 1.0
        for taken in range(local_steps):
            z -= step * (self.evaluate(active, z) if taken else values)
            z *= kept
            z += pull
        return z

    def sizes(self, x: Vector, prox: Prox | None) -> tuple[Vector, Vector]:
        """Each `‖G_i x‖`, and the Lipschitz constant by the power method, for a single draw."""
        with np.errstate(all="ignore"):
            norms, constants = np.array([self._sizes(i, x, prox) for i in self.everyone.tolist()]).T
        return norms, constants

    def _sizes(self, client: int, x: Vector, prox: Prox | None) -> tuple[float, float]:
        """Probes are about as long as a step, since short ones see only a network's kinks."""
        rng = self.draws[self.first + client]

        def value_at(point: Vector) -> Vector:
            return self.device.get(self.probe(client, self.device.put(point), deepcopy(rng)))

        size, constant = length(value := value_at(x)), 0.0
        direction = -value if size else np.ones_like(x)
        reach = least = FIRST_REACH * (length(x) or 1.0)
        for _ in range(POWER_STEPS):
            point = x + reach / length(direction) * direction
            point = point if prox is None else proximal(prox, point)
            if not 0 < (slope := _slope(change := value_at(point) - value, point - x)) < math.inf:
                direction = -direction
                continue
            constant, direction, reach = slope, change, min(max(size / slope, least), 10 * reach)
        return size, constant


def length(vector: Array) -> float:
    """Without BLAS, whose rounding may depend on its number of threads."""
    if isinstance(vector, np.ndarray):
        return math.sqrt(np.einsum("i,i->", vector, vector))
    return math.sqrt(float(namespace(vector).sum(vector * vector)))


def _slope(change: Array, move: Array) -> float:
    return length(change) / (length(move) or math.nan)
