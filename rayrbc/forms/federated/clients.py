"""The clients of one worker, and what the methods and the judges may ask of them."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector, namespace
from rayrbc.core.work import spend_updates
from rayrbc.forms.federated.affine_clients import AffineStack
from rayrbc.forms.federated.federation import proximal
from rayrbc.forms.federated.guard import Guarded
from rayrbc.forms.federated.resolvents import ActiveOperators, lengths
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

    shares_device = False  # with the server, whose answers then need not come to the host
    precision: Any = np.float64
    _stack: AffineStack | None = None

    def __init__(self, operators: Sequence[Operator]) -> None:
        self.operators, self.everyone = list(operators), np.arange(len(operators))

    def load(self, device: Device, threads: int = 1) -> None:
        """Runs once in the worker."""
        self.device = device
        needed = sum(getattr(operator, "bytes_to_load", 0) for operator in self.operators)
        check_memory("The clients", f"a share of {len(self.operators):,}", needed)
        loaded = [operator.load(device) for operator in self.operators]
        if not device.on_host and all(map(AffineStack.suits, loaded)):
            self._stack, loaded = AffineStack(loaded, device), []
        self.clients = [Guarded(operator, device) for operator in loaded]

    def evaluate(self, active: Indices, points: Array) -> Array:
        """`G_i` at each active client's point."""
        if self._stack:
            spend_updates(len(active))
            return self._stack.evaluate(active, points)
        return self.device.xp.stack([self.clients[i](points[at, :]) for at, i in enumerate(active)])

    def descend(self, active: Indices, points: Array, step: float, count: int) -> Array:
        """So many forward steps, which may change `points`."""
        for _ in range(count):
            points -= step * self.evaluate(active, points)
        return points

    def resolve(
        self,
        active: Indices,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float,
        token: Any = None,
    ) -> Array:
        """The `z` with `z + steps·G_i z = point`, each to within `accuracy·‖z - centre‖`.

        `steps` has an entry for each client and coordinate. Only a linear model's may differ.
        A `token` is any object that comes again only while no client's steps have changed.
        """
        if self._stack:
            spend_updates(len(active))
            return self._stack.resolve(active, points, steps, token)
        clients = [self.clients[i] for i in active]
        by_newton = np.array([not client.has_resolvent for client in clients])
        if by_newton.any():
            together = ActiveOperators(clients, self.device)
            guesses = together.resolve(points, steps, centre, guesses, accuracy)
        if by_newton.all():
            return guesses
        rows = zip(clients, self.device.get(steps[:, 0]).tolist(), strict=True)
        found = [
            client.resolvent(points[row, :], step) if client.has_resolvent else guesses[row, :]
            for row, (client, step) in enumerate(rows)
        ]
        return self.device.xp.stack(found)

    def totals(self, x: Array) -> tuple[Array, Array]:
        """Each `G_i x`, and the function whose gradient it is, or NaN for a game's."""
        points, objectives = self.copies(x), np.full(len(self.everyone), np.nan)
        for at, client in enumerate(self.clients):
            objectives[at] = client.objective(points[at, :])
        return self._for_the_server(self.evaluate(self.everyone, points)), objectives

    def values(self, points: Vector) -> Vector:
        """By client, point and coordinate."""
        with np.errstate(all="ignore"):
            found = [self.evaluate(self.everyone, self.copies(x)) for x in points]
        return self.device.get(self.device.xp.stack(found, axis=1))

    def probes(self, points: Vector) -> Vector:
        """The same at points that no run has visited, with NaN where a client is undefined."""
        if self._stack:
            return self.values(points)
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
        xp, points = self.device.xp, self.copies(x)
        probe = np.random.default_rng(0).standard_normal(len(x))
        directions = self.copies(probe / np.linalg.norm(probe))
        largest = xp.zeros_like(points[:, :1])
        reach = largest + REACH * (float(np.linalg.norm(x)) or 1.0)
        with np.errstate(all="ignore"):
            values = self.evaluate(self.everyone, points)

            def probe_at(distances: Array) -> tuple[Array, Array]:
                moves = distances * directions
                if prox is not None:
                    moves = self.device.put(self._inside(x, self.device.get(moves), prox))
                return moves, self.evaluate(self.everyone, points + moves) - values

            norms, jitter = lengths(values), lengths(probe_at(LAST_DIGITS * reach)[1])
            least = _larger(SWALLOWED * norms, ABOVE_NOISE * jitter)
            for turn in range(POWER_STEPS):
                moves, changes = probe_at(reach)
                seen = (length := lengths(changes)) > least
                largest = _larger(largest, xp.where(seen, length / lengths(moves), 0.0))
                turned = xp.where(xp.isnan(length), -directions, directions)
                directions = xp.where(seen, changes / length, turned)
                if turn < WIDENINGS:
                    reach = xp.where(length <= least, WIDENING * reach, reach)
        norms, largest = self.device.get(xp.concat([norms, largest], axis=1)).T
        return norms, largest

    def _inside(self, x: Vector, moves: Vector, prox: Prox) -> Vector:
        """Each move or its opposite, whichever the constraints shorten less."""
        for client, move in zip(self.clients, moves, strict=True):
            if not client.is_affine:
                both = (proximal(prox, x + sign * move) - x for sign in (1, -1))
                move[:] = max(both, key=lambda kept: round(kept @ kept / (move @ move), 3))
        return moves

    def copies(self, x: Array) -> Array:
        """A row that equals `x` for each client, on the device."""
        row = self.device.put(x) if isinstance(x, np.ndarray) else x
        shape = len(self.everyone), row.shape[0]
        return self.device.xp.zeros(shape, dtype=row.dtype, device=row.device) + row

    def _for_the_server(self, array: Array) -> Array:
        return array if self.shares_device else self.device.get(array)


def _larger(known: Array, other: Array) -> Array:
    """The first where the second is NaN."""
    return namespace(known).where(other > known, other, known)
