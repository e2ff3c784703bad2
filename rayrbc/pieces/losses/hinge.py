"""The loss of a support vector machine."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector, namespace
from rayrbc.pieces.losses.means import MeanLoss, as_signs

FLAT = 1e-6  # of the stiffness; without it, a Newton step on an intercept could be endless


class Hinge(MeanLoss):
    """`mean(max(0, 1 - labels·z))`, for labels of ±1. The samples may have `weights`.

    It is not smooth: `gradient` is a subgradient, and the curvature of 1 only sets a scale.
    """

    def __init__(self, labels: Any, weights: Any = None) -> None:
        super().__init__(as_signs(labels), weights, 1.0)

    def each(self, z: Vector) -> Vector:
        return np.maximum(1 - self.targets * z, 0.0)

    def value(self, z: Vector) -> float:
        return self.mean(self.each(z))

    def gradient(self, z: Array) -> Array:
        return self.targets * (self.targets * z < 1) * -self.shares

    def dual_gap(self, z: Vector, share: float) -> float:
        return (1 - share) * self.value(z)

    def best_constant(self) -> float:
        return float(np.sign(self.mean(self.targets)))


class RoundedHinge(Hinge):
    """The hinge's augmented Lagrangian at the duals `y`. Its kink is `1 / stiffness` wide."""

    def __init__(self, hinge: Hinge, y: Array, stiffness: float) -> None:
        vars(self).update(vars(hinge))
        self.weights, self.stiffness = hinge.targets * y, stiffness

    def duals(self, z: Array) -> Array:
        """Those that the method of multipliers would take next."""
        return self.targets * self._next_weights(z)

    def each(self, z: Array) -> Array:
        weights = self._next_weights(z)
        return weights * (1 - self.targets * z) - (weights - self.weights) ** 2 / (
            2 * self.stiffness
        )

    def gradient(self, z: Array) -> Array:
        return self.duals(z) * -self.shares

    def curvature(self, z: Array) -> Array:
        weights = self._next_weights(z)
        return (((weights > 0) & (weights < 1)) + FLAT) * (self.stiffness * self.shares)

    def _next_weights(self, z: Array) -> Array:
        return namespace(z).clip(self.weights + self.stiffness * (1 - self.targets * z), 0.0, 1.0)
