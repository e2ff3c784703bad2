"""The loss of Poisson regression."""

import math
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Array, Matrix, Vector, as_vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.linalg.elementary import exp_of
from rayrbc.pieces.losses.means import Saturating, checked_weights

WIDEST = 300.0  # logarithm of a mean, whose square is then still a number


class LogLink(Saturating):
    """`mean(exposure·exp(z) - counts·z)`. `value` is the part above its least: half the deviance.

    That is the loss of the rates `counts / exposure`, each weighted by its positive exposure.
    """

    cause = "The features single out samples whose counts are all zero"

    def __init__(self, counts: Any, weights: Any = None, exposure: Vector | None = None) -> None:
        counts = checked_weights("The counts", as_vector("counts", counts))
        super().__init__(counts, weights, math.inf)
        self._mean_exposure = 1.0 if exposure is None else self.mean(exposure)
        if exposure is not None:
            self._exposed = (counts, exposure)
            self.defined_by = ("_exposed", *self.defined_by[1:])
            self.targets, self.shares = counts / exposure, self.shares * exposure
            self.weight = float(self.shares.mean())
            self.row_weights = self.shares / self.weight
        self.saturates = self.targets == 0
        self._logs = np.log(self.targets + self.saturates)
        level = self.mean(self.targets) or 1.0
        self._typical, self.resolution = level * (1 / max(counts.size, 1)), 1e-12 * level

    def of_samples(self, samples: slice) -> Self:
        part = super().of_samples(samples)
        vars(part).pop("_exposed", None)  # it holds all samples, and serves only the digest
        return part

    def each(self, z: Array) -> Array:
        xp, excess = namespace(z), z - self._logs
        growth = np.expm1(np.minimum(excess, WIDEST))
        values = xp.where(self.saturates, self._means(z), self.targets * (growth - excess))
        return xp.where(z > WIDEST, np.inf, values)

    def gradient(self, z: Array) -> Array:
        return (self._means(z) - self.targets) * self.shares

    def curvature(self, z: Array) -> Array:
        return self._means(z) * self.shares

    def dual_gap(self, z: Vector, share: float) -> float:
        means = self._means(z)
        rise = np.maximum((1 - share) * (self.targets / means - 1), 1e-16 - 1)
        return self.mean(means, (1 + rise) * np.log1p(rise) - rise)

    def margins(self, z: Matrix) -> Matrix:
        return -z

    def best_constant(self) -> float:
        if not self.targets.any():
            raise InputError("All counts are zero, so the intercept would fall for ever.")
        return math.log(self.mean(self.targets) / self._mean_exposure)

    @staticmethod
    def _means(z: Array) -> Array:
        xp = namespace(z)
        widest = xp.full_like(z, WIDEST)
        return exp_of(xp.minimum(xp.maximum(z, -widest), widest))
