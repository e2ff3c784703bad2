"""The shard that every federated method builds on."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.protocol import Shard

POWER_STEPS = 20


class ClientShard(Shard):
    """Holds a group, and a method's state for it: arrays with a row for each client.

    Whatever steers the method goes back client by client, and the server adds it up. That order
    does not depend on the workers, so neither does the rounding, which inexact solves amplify.
    """

    def __init__(self, group: ClientGroup, owned: range) -> None:
        self.group, self.owned = group, owned
        self.everyone = np.arange(len(owned))

    def load(self) -> None:
        self.group.load(self.device)

    def tell_group(self, action: str, *arguments: Any) -> Any:
        return getattr(self.group, action)(*arguments)

    def enrol(self, weights: Vector, gains: Vector) -> None:
        """Take the clients' weights, and the least marginal probability over each one's own."""
        self.weights = np.array(weights[self.owned.start : self.owned.stop])
        self.gains = self.device.put(np.array(gains[self.owned.start : self.owned.stop, None]))

    def totals(self, x: Vector) -> tuple[Vector, float]:
        return self.group.totals(x, self.weights)

    def sizes(self, x: Vector) -> tuple[Vector, Vector]:
        """Each `‖G_i x‖`, and the Lipschitz constant nearby by the power method on differences."""
        xp, reach = self.device.xp, 1e-6 * (1 + float(np.linalg.norm(x)))
        points = self.copies(x, len(self.owned))
        images = self.group.evaluate(self.everyone, points)
        probe = np.random.default_rng(0).standard_normal(len(x))
        directions = self.device.put(probe / np.linalg.norm(probe))
        largest = np.zeros(len(self.owned))
        for _ in range(POWER_STEPS):
            changes = self.group.evaluate(self.everyone, points + reach * directions) - images
            lengths = xp.sqrt(xp.sum(changes * changes, axis=1))
            largest = np.maximum(largest, self.device.get(lengths) / reach)
            directions = changes / (lengths[:, None] + 1e-300)
        return self.device.get(xp.sqrt(xp.sum(images * images, axis=1))), largest

    def copies(self, x: Vector, count: int) -> Array:
        """`count` rows that equal `x`, on the device."""
        row = self.device.put(x)
        return self.device.xp.zeros((count, len(x)), dtype=row.dtype, device=row.device) + row

    def rows(self, state: Array, active: Indices) -> Array:
        return self.device.xp.take(state, self.device.put(active), axis=0)

    def set_rows(self, state: Array, active: Indices, rows: Array) -> None:
        if self.device.on_host:
            state[active] = rows
        else:  # the array API has no assignment through an array of indices
            for row, client in enumerate(active.tolist()):
                state[client, ...] = rows[row, ...]
