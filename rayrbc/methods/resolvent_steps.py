"""The steps `β` of federated Douglas-Rachford, for each client and coordinate.

Splitting contracts fastest where `β` times the curvature is near 1. One `β` cannot serve both a
feature that every sample has and one that a single client has seen twice.
"""

import math

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys

OWN_SHARE = 0.95  # of a client's own curvature in its steps; the rest is the pooled one
LEAST_CURVATURE = 1e-2  # as a share of the coordinate's curvature at zero
FALL = 0.1  # of a coordinate's curvature in an epoch, at most, once it is below that
LARGEST_IMBALANCE = 10.0  # that one epoch may answer


class ResolventSteps:
    """A `scale` over the curvature, which counts as 1 where it is not known."""

    saved = keys("scale", "curvature", "floor", "of_clients")
    pooled: Vector  # the curvature that it last followed, without its floor

    def __init__(self, scale: float, weights: Vector, dimension: int) -> None:
        self.scale, self.weights = scale, weights
        self.curvature, self.floor = np.ones(dimension), np.zeros(dimension)
        self.of_clients = np.full((len(weights), dimension), scale)

    @property
    def of_server(self) -> Vector:
        """The weighted harmonic mean of the clients'."""
        return self.scale / self.curvature

    def set_floor(self, at_zero: Vector) -> None:
        """It keeps steps finite where the loss flattens out, and for features that no one has."""
        self.floor = LEAST_CURVATURE * np.where(at_zero > 0, at_zero, at_zero.max() or 1.0)
        self.curvature = self.floor / FALL

    def follow(self, curvatures: Vector | None) -> None:
        """Renew the steps by the scale, and by the diagonals of the clients' Hessians."""
        if curvatures is None:
            self.of_clients = np.full_like(self.of_clients, self.scale)
            return
        self.pooled = pooled = np.einsum("c,cd->d", self.weights, curvatures)
        self.curvature = np.maximum(pooled, np.minimum(self.floor, FALL * self.curvature))
        self.of_clients = self.scale / (self.curvature + OWN_SHARE * (curvatures - pooled))

    def balance(self, move: Vector, dual_moves: Vector) -> bool:
        """Move the scale halfway to where the point and the duals would have come equally far.

        Return whether it was far too small.
        """
        primal = float(np.sum(move**2 / self.of_server))
        dual = float(np.sum(self.weights * np.sum(self.of_clients * dual_moves**2, axis=1)))
        ratio = math.sqrt(primal / dual) if dual else math.inf if primal else 1.0
        self.scale *= math.sqrt(min(max(ratio, 1 / LARGEST_IMBALANCE), LARGEST_IMBALANCE))
        return ratio >= LARGEST_IMBALANCE
