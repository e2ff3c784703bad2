"""Clients that are dense matrices, in one stack on a device, so that one product serves all."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices
from rayrbc.linalg.device_matrix import SLABS
from rayrbc.pieces.operators.affine import Affine

WIDEST_IN_A_BATCH = 256  # cuBLAS inverts a batch of wider matrices more slowly than one by one


class AffineStack:
    """`active` are some of the clients, and arrays have a row for each of those."""

    def __init__(self, operators: Sequence[Any], device: Device) -> None:
        self.device, self.count = device, len(operators)
        self.matrices = device.xp.stack([operator.matrix for operator in operators])
        self.offsets = device.xp.stack([operator.offset for operator in operators])
        self._inverses: Array = None
        self._steps, self._token = np.full(self.count, np.nan), None  # that those were made for

    @staticmethod
    def suits(operator: object) -> bool:
        return type(operator) is Affine and not operator.is_sparse

    def evaluate(self, active: Indices, points: Array) -> Array:
        return self._times(self.matrices, active, points) + self._of(self.offsets, active)

    def resolve(self, active: Indices, points: Array, steps: Array, token: Any) -> Array:
        """The steps are fetched and compared, unless they come with the last call's `token`."""
        if token is None or token is not self._token:
            if len(active) == self.count and token is not None:
                self._invert(active, steps[:, 0])
                self._steps[:], self._token = np.nan, token
            elif (new := (found := self.device.get(steps[:, 0])) != self._steps[active]).any():
                self._invert(active[new], self.device.put(found[new]))
                self._steps[active], self._token = found, None
        return self._times(self._inverses, active, points - steps * self._of(self.offsets, active))

    def _invert(self, clients: Indices, steps: Array) -> None:
        """A slab of consecutive clients at a time, which keeps the temporaries small."""
        xp, width = self.device.xp, self.matrices.shape[1]
        if self._inverses is None:
            self._inverses = xp.zeros_like(self.matrices)
        identity = xp.eye(width, dtype=xp.float64, device=steps.device)
        most = max(self.count // SLABS, 1) if width <= WIDEST_IN_A_BATCH else 1
        cuts = np.flatnonzero((np.diff(clients, prepend=-2) > 1) | (clients % most == 0)).tolist()
        for first, stop in zip(cuts, [*cuts[1:], len(clients)], strict=True):
            low = int(clients[first])
            slab, rows = (
                (low, first) if most == 1 else (slice(low, low + stop - first), slice(first, stop))
            )
            shifted = steps[:, None, None][rows, ...] * self.matrices[slab, ...] + identity
            self._inverses[slab, ...] = xp.linalg.inv(shifted)

    def _times(self, stack: Array, active: Indices, points: Array) -> Array:
        return (self._of(stack, active) @ points[:, :, None])[:, :, 0]

    def _of(self, stack: Array, active: Indices) -> Array:
        if len(active) == self.count:
            return stack
        return self.device.xp.take(stack, self.device.put(active), axis=0)
