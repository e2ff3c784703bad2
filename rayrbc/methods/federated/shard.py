"""The shard that every federated method builds on."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.protocol import Shard


class ClientShard(Shard):
    """Holds a group, and a method's state for it: arrays with a row for each client.

    Whatever steers the method goes back client by client, and the server adds it up. That order
    does not depend on the workers, so neither does the rounding, which inexact solves amplify.
    """

    def __init__(self, group: ClientGroup, owned: range) -> None:
        self.group, self.owned = group, owned
        self.everyone = np.arange(len(owned))

    def load(self) -> None:
        self.group.load(self.device, self.threads)

    def ask_group(self, question: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self.group, question)(*arguments)

    def enrol(self, gains: Vector) -> None:
        """Take the least marginal probability over each client's own."""
        self.gains = self.device.put(np.array(gains[self.owned.start : self.owned.stop, None]))

    def rows(self, state: Array, active: Indices) -> Array:
        return self.device.xp.take(state, self.device.put(active), axis=0)

    def set_rows(self, state: Array, active: Indices, rows: Array) -> None:
        if self.device.on_host:
            state[active] = rows
        else:  # the array API has no assignment through an array of indices
            for row, client in enumerate(active.tolist()):
                state[client, ...] = rows[row, ...]
