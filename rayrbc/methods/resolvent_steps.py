"""The steps `β` of federated Douglas-Rachford, for each client and coordinate.

Splitting contracts fastest where `β` times the curvature is near 1. One `β` cannot serve both a
feature that every sample has and one that a single client has seen twice.
"""

import math

from rayrbc.core.arrays import Array, namespace
from rayrbc.core.saved import keys
from rayrbc.forms.federated.federation import weighted_sum
from rayrbc.linalg.fused import numbers

OWN_SHARE = 0.95  # of a client's own curvature in its steps; the rest is the pooled one
LEAST_CURVATURE = 1e-2  # as a share of the coordinate's curvature at zero
FALL = 0.1  # of a coordinate's curvature in an epoch, at most, once it is below that
LARGEST_IMBALANCE = 10.0  # that one epoch may answer


class ResolventSteps:
    """A `scale` over the curvature, which counts as 1 where it is not known."""

    saved = keys("scale", "curvature", "floor", "of_clients")
    pooled: Array  # the curvature that it last followed, without its floor

    def __init__(self, scale: float, weights: Array, x: Array) -> None:
        self.scale, self.weights, xp = scale, weights, namespace(x)
        self.curvature, self.floor = xp.ones_like(x), xp.zeros_like(x)
        self.of_clients = xp.astype(0 * weights[:, None], x.dtype) + self.of_server

    @property
    def of_server(self) -> Array:
        """The weighted harmonic mean of the clients'."""
        return self.scale / self.curvature

    def set_floor(self, at_zero: Array) -> None:
        """It keeps steps finite where the loss flattens out, and for features that no one has."""
        xp = namespace(at_zero)
        self.floor = LEAST_CURVATURE * xp.where(at_zero > 0, at_zero, float(xp.max(at_zero)) or 1.0)
        self.curvature = self.floor / FALL

    def follow(self, curvatures: Array | None) -> None:
        """Renew the steps by the scale, and by the diagonals of the clients' Hessians."""
        xp = namespace(self.floor)
        if curvatures is None:
            self.of_clients = xp.full_like(self.of_clients, self.scale)
            return
        self.pooled = pooled = weighted_sum(self.weights, curvatures)
        self.curvature = xp.maximum(pooled, xp.minimum(self.floor, FALL * self.curvature))
        self.of_clients = self.scale / (self.curvature + OWN_SHARE * (curvatures - pooled))

    def balance(self, move: Array, dual_moves: Array) -> bool:
        """Move the scale halfway to where the point and the duals would have come equally far.

        Return whether it was far too small.
        """
        xp = namespace(move)
        duals = self.weights * xp.sum(self.of_clients * dual_moves**2, axis=1)
        primal, dual = numbers(xp.sum(move**2 / self.of_server), xp.sum(duals))
        ratio = math.sqrt(primal / dual) if dual else math.inf if primal else 1.0
        self.scale *= math.sqrt(min(max(ratio, 1 / LARGEST_IMBALANCE), LARGEST_IMBALANCE))
        return ratio >= LARGEST_IMBALANCE
