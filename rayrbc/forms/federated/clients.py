"""The clients of one worker, and what the methods and the judges may ask of them."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector
from rayrbc.forms.federated.federation import proximal
from rayrbc.forms.federated.guard import Guarded
from rayrbc.forms.federated.resolvents import ActiveOperators
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.probes import ABOVE_NOISE, LAST_DIGITS
from rayrbc.pieces.prox import Prox
from rayrbc.readers.limits import check_memory

POWER_STEPS = 20
REACH = 1e-6  # of a probe, relative to the point
WIDENINGS = 4  # of a probe that rounding or noise swallows, each time by the next factor
WIDENING = 1e3
SWALLOWED = 1e-10  # a change of a value, relative to it


class ClientGroup:
    """Clients that are any operators.

    `active` are clients, counted from the group's first one. Arrays have a row for each of them.
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators, self.everyone = list(operators), np.arange(len(operators))

    def load(self, device: Device, threads: int = 1) -> None:
        """Runs once in the worker."""
        self.device = device
        needed = sum(getattr(operator, "bytes_to_load", 0) for operator in self.operators)
        check_memory("The clients", f"a share of {len(self.operators):,}", needed)
        self.clients = [Guarded(operator.load(device), device) for operator in self.operators]

    def evaluate(self, active: Indices, points: Array) -> Array:
        """`G_i` at each active client's point."""
        return self.device.xp.stack([self.clients[i](points[at, :]) for at, i in enumerate(active)])

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
    ) -> Array:
        """The `z` with `z + steps·G_i z = point`, each to within `accuracy·‖z - centre‖`.

        `steps` has an entry for each client and coordinate. Only a linear model's may differ.
        """
        clients = [self.clients[i] for i in active]
        by_newton = np.array([not client.has_resolvent for client in clients])
        if by_newton.any():
            together = ActiveOperators(clients, self.device)
            guesses = together.resolve(points, steps, centre, guesses, accuracy, by_newton)
        if by_newton.all():
            return guesses
        rows = zip(clients, self.device.get(steps[:, 0]).tolist(), strict=True)
        found = [
            client.resolvent(points[row, :], step) if client.has_resolvent else guesses[row, :]
            for row, (client, step) in enumerate(rows)
        ]
        return self.device.xp.stack(found)

    def totals(self, x: Vector) -> tuple[Vector, Vector]:
        """Each `G_i x`, and the function whose gradient it is, or NaN for a game's."""
        point = self.device.put(x)
        objectives = np.array([client.objective(point) for client in self.clients])
        return self.device.get(self.evaluate(self.everyone, self.copies(x))), objectives

    def values(self, points: Vector) -> Vector:
        """By client, point and coordinate."""
        with np.errstate(all="ignore"):
            found = [self.device.get(self.evaluate(self.everyone, self.copies(x))) for x in points]
        return np.stack(found, axis=1)

    def probes(self, points: Vector) -> Vector:
        """The same at points that no run has visited, with NaN where a client is undefined."""
        found = self.device.put(np.full((len(self.everyone), *points.shape), np.nan))
        copied = self.device.put(points)
        for client, at in product(self.everyone.tolist(), range(len(points))):
            with np.errstate(all="ignore"), suppress(ValueError, ArithmeticError, AssertionError):
                found[client, at, :] = self.clients[client](copied[at, :])
        return self.device.get(found)

    def sizes(self, x: Vector, prox: Prox | None) -> tuple[Vector, Vector]:
        """Each `‖G_i x‖`, and the Lipschitz constant nearby by the power method on differences.

        The probes keep to the constraints of `prox`, outside which a client may be undefined.
        """
        if prox is not None and all(client.is_affine for client in self.clients):
            prox = None
        points = self.copies(x)
        probe = np.random.default_rng(0).standard_normal(len(x))
        directions = np.tile(probe / np.linalg.norm(probe), (len(self.everyone), 1))
        reach = np.full(len(self.everyone), REACH * (float(np.linalg.norm(x)) or 1.0))
        largest = np.zeros(len(self.everyone))
        with np.errstate(all="ignore"):
            values = self.evaluate(self.everyone, points)
            norms = _lengths(self.device.get(values))

            def probe_at(distances: Vector) -> tuple[Vector, Vector]:
                moves = self._inside(x, distances[:, None] * directions, prox)
                moved = self.evaluate(self.everyone, points + self.device.put(moves))
                return moves, self.device.get(moved - values)

            jitter = _lengths(probe_at(LAST_DIGITS * reach)[1])
            least = np.fmax(SWALLOWED * norms, ABOVE_NOISE * jitter)
            for turn in range(POWER_STEPS):
                moves, changes = probe_at(reach)
                lengths = _lengths(changes)
                seen = lengths > least
                largest = np.fmax(largest, np.where(seen, lengths / _lengths(moves), 0.0))
                directions = np.where(seen[:, None], changes / lengths[:, None], directions)
                directions[np.isnan(lengths)] *= -1
                if turn < WIDENINGS:
                    reach[lengths <= least] *= WIDENING
        return norms, largest

    def _inside(self, x: Vector, moves: Vector, prox: Prox | None) -> Vector:
        """Each move or its opposite, whichever the constraints shorten less."""
        if prox is not None:
            for client, move in zip(self.clients, moves, strict=True):
                if not client.is_affine:
                    both = (proximal(prox, x + sign * move) - x for sign in (1, -1))
                    move[:] = max(both, key=lambda kept: round(kept @ kept / (move @ move), 3))
        return moves

    def copies(self, x: Vector, count: int | None = None) -> Array:
        """`count` rows that equal `x`, on the device; by default one for each client."""
        row, count = self.device.put(x), len(self.everyone) if count is None else count
        return self.device.xp.zeros((count, len(x)), dtype=row.dtype, device=row.device) + row


def _lengths(rows: Vector) -> Vector:
    lengths: Vector = np.sqrt(np.sum(rows * rows, axis=1))
    return lengths
