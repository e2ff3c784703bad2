"""The loss of a support vector machine."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.pieces.losses.means import MeanLoss, as_signs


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
