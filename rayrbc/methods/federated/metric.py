"""Douglas-Rachford steps that follow the curvature, for each client and coordinate.

Splitting contracts fastest where `β` times the curvature is near 1. One `β` cannot serve both a
feature that every sample has and one that a single client has seen twice.
"""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector

OWN_SHARE = 0.95  # of a client's own curvature in its metric; the rest is the pooled one
LEAST_CURVATURE = 1e-2  # as a share of the coordinate's curvature at zero


class Metric(NamedTuple):
    scale: float
    steps: Vector  # the server's: the weighted harmonic mean of the clients'
    curvature: Vector | None  # the pooled one, if the clients know theirs

    @classmethod
    def of(
        cls, scale: float, dimension: int, curvature: Vector | None, floor: Vector | None
    ) -> "Metric":
        if curvature is None or floor is None:
            return cls(scale, np.full(dimension, float(scale)), None)
        return cls(scale, scale / np.maximum(curvature, floor), curvature)

    def own_steps(self, curvatures: Vector | None, clients: int) -> Vector:
        """A row of steps for each client."""
        if curvatures is None or self.curvature is None:
            return np.tile(self.steps, (clients, 1))
        return 1 / (1 / self.steps + OWN_SHARE * (curvatures - self.curvature) / self.scale)


def curvature_floor(at_zero: Vector) -> Vector:
    """Keeps steps finite where the loss flattens out, and for features that no sample has."""
    return LEAST_CURVATURE * np.where(at_zero > 0, at_zero, at_zero.max() or 1.0)
