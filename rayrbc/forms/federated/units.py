"""The sizes of a linear model's columns and targets, by which its judge measures."""

import math
from functools import cached_property

import numpy as np
from scipy.special import entr

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.centring import ROUNDING, Centring, centring_of
from rayrbc.forms.federated.federation import Federation, Regression
from rayrbc.forms.federated.linear_clients import LinearClients

MOST_NOISE = 1e-4  # of the targets' spread, that rounding may excuse
MOST_HIDDEN = 1e-3  # of the objective, by the rounding of outliers
ALIKE = 30.0  # the ratio of a spread to a typical size, above which outliers have made it
FLAT = 1 - 1e-6  # the squared mean over the mean square


class Units:
    """Has the clients centre their samples. All sizes are those of the centred ones."""

    def __init__(self, federation: Federation, terms: Regression, calls: ClientCalls) -> None:
        def moments(centring: Centring) -> tuple[Vector, Vector]:
            means, squares = map(federation.pooled, calls.ask(LinearClients.centre, centring))
            return means, squares

        self.centring, all_means, all_squares = centring_of(terms, moments)
        means, squares, target_mean = all_means[:-1], all_squares[:-1], all_means[-1]
        self.terms, self.calls, self.sizes = terms, calls, np.sqrt(squares)
        self.target_size = 1.0 if terms.classifies else math.sqrt(all_squares[-1])
        self.level = (
            self.target_size + abs(self.centring.shifts[-1]) * self.sizes[self.centring.pivot]
        )
        self.is_shifted = not terms.intercept and bool(np.any(all_means**2 > FLAT * all_squares))
        # What is left of the means under an intercept is accounted for without touching samples.
        self.means = np.append(means[:-1], 0.0) * terms.intercept

        if terms.classes:
            counts = calls.ask(LinearClients.class_counts).sum(axis=0) ** int(terms.intercept)
            shares = counts / counts.sum()
            bends, variance = shares * (1 - shares), 2 * entr(shares).sum()
        elif terms.classifies:
            share = (1 + target_mean * terms.intercept) / 2
            bends, variance = [share * (1 - share)], 2 * (entr(share) + entr(1 - share))
        else:  # about the mean even without an intercept, since columns may add up to one
            bends = [1.0]
            variance = federation.pooled(calls.ask(LinearClients.target_squares, target_mean))
        self.bend = max(bends)
        self.spread = math.sqrt(variance) if variance > (ROUNDING * self.level) ** 2 else 0.0
        self.spread = self.spread or self.level or 1.0
        self.typical_spread = self.spread
        if not terms.classifies:
            gaps = _typical(calls.ask(LinearClients.target_logarithms).sum(axis=0))
            self.typical_spread = min(self.spread, ALIKE * float(gaps))
        curvatures = np.outer(np.maximum(squares - self.means**2, 0.0), bends).ravel() + terms.l2
        self.curvatures = np.where(curvatures > 0, curvatures, 1.0)

    @cached_property
    def typical(self) -> Vector:
        """For each weight, the square of its column's typical entry. No outlier raises it."""
        sizes = _typical(self.calls.ask(LinearClients.logarithms).sum(axis=0))
        return np.repeat(sizes**2, self.terms.outputs)

    @property
    def most_excused(self) -> float:
        """Of a prediction's rounding, if it is to excuse a gap in the objective."""
        level = self.level - self.target_size * (self.typical_spread < self.spread)
        return float(MOST_NOISE * self.typical_spread + 4 * ROUNDING * level)

    def rounds_away(self, z: Vector, value: float) -> bool:
        """Whether outliers in the target are so large that their rounding hides real misfits."""
        usual = max(value, (self.typical_spread / ALIKE) ** 2)
        return self.typical_spread < self.spread and self.noise(z) ** 2 > MOST_HIDDEN * usual

    def refitted(self, gradient: Vector) -> Vector:
        """The gradient as it would be with every column centred."""
        return gradient - (self.means[:, None] * gradient[-self.terms.outputs :]).ravel()

    def noise(self, z: Vector, x: Vector | None = None, diagonal: Vector | None = None) -> float:
        """What rounding may put into the predictions, and with `x` the rounding of that too.

        Given the Hessian's `diagonal` there, samples that a classifier is sure of do not count.
        """
        sizes = self.sizes[:, None]
        if diagonal is not None and self.terms.classifies:
            sizes = np.minimum(sizes, np.sqrt(self.terms.by_column(diagonal) / self.bend))
        terms = (sizes * np.abs(self.terms.by_column(z))).sum(axis=0).max()
        if x is not None:
            terms += self.sizes[self.centring.pivot] * self.centring.carried_size(x)
        noise = ROUNDING * (math.sqrt(self.bend) * terms + self.target_size)
        return float(min(noise, MOST_NOISE * self.spread + 4 * ROUNDING * self.level))


def _typical(sums: Vector) -> Vector:
    """One deviation below the geometric mean; infinite where there is nothing to go by."""
    count, (mean, square) = sums[0], sums[1:] / np.maximum(sums[0], 1)
    return np.where(count > 0, np.exp(mean - np.sqrt(np.maximum(square - mean**2, 0.0))), np.inf)
