"""Means over samples: least squares, the logistic loss, and what others share with them."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Self, cast

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix, Vector, as_vector, is_on_a_gpu, namespace
from rayrbc.core.errors import InputError, check_positive
from rayrbc.linalg.elementary import exp_of, log1p_of
from rayrbc.pieces.losses.base import DualLoss

NEARLY_ALL, NEGLIGIBLE = 1 - 1e-6, 1e-12
SAMPLES_AT_ONCE = 2**16


class MeanLoss(DualLoss):
    """A mean over samples, which may have weights."""

    def __init__(self, targets: Vector, weights: Any, steepest: float) -> None:
        """`steepest` bounds the second derivative of a sample's loss."""
        self.targets, self.length, self._steepest = targets, targets.size, steepest
        self.weight = 1 / max(targets.size, 1)
        self.smoothness = self._typical = steepest * self.weight
        self.shares: Any = self.weight  # of the samples in the mean
        if weights is not None:
            weights = checked_weights("weights", as_vector("weights", weights, targets.size))
            check_positive("The largest of the weights", float(weights.max()))
            self.row_weights = weights / weights.max() / np.mean(weights / weights.max())
            self.shares = self.row_weights * self.weight
            self.smoothness *= float(self.row_weights.max())
            self.defined_by, self._given = ("targets", "_given"), weights

    def typical_curvature(self) -> float:
        return self._typical

    def of_samples(self, samples: slice) -> Self:
        """Their part of the mean."""
        return self.on_rows(samples, Device())

    def in_runs(self, z: Vector) -> Iterator[tuple[Self, Vector]]:
        """Parts of the mean, each with its rows of `z`, so that no temporary is as long as that."""
        count, rows = len(self.targets), self.rows_a_sample
        for first in range(0, count, SAMPLES_AT_ONCE):
            stop = first + SAMPLES_AT_ONCE
            part = self if count <= SAMPLES_AT_ONCE else self.of_samples(slice(first, stop))
            yield part, z[first * rows : stop * rows]

    def as_part_of(self, samples: int) -> Self:
        """As a part of the mean over so many samples, none of which has a weight of its own."""
        part = copy.copy(self)
        part.weight, part.shares = 1 / samples, 0 * self.shares + 1 / samples
        part.smoothness = part._typical = self._steepest / samples
        return part

    def as_share_of(self, pooled: Self, samples: int, share: float) -> Self:
        """As the part with this `share` of the weights, in a mean over so many samples.

        The few `pooled` samples have the same weighted means as those.
        """
        part, pooling = copy.copy(self), len(pooled.targets) / samples
        part.weight, part._typical = pooled.weight * pooling, pooled._typical * pooling
        part.shares, part.smoothness = self.shares * share, self.smoothness * share
        if self.row_weights is not None:
            part.row_weights = self.row_weights * (share * self.weight / part.weight)
        part.resolution = pooled.resolution
        return part

    def mean(self, values: Vector, others: Vector | None = None) -> float:
        """Of a value for each sample, or of the product of two. On a GPU it stays there."""
        if self.row_weights is not None:
            values = values * self.row_weights
        summed: Any = values.sum() if others is None else values @ others
        return cast(float, self.weight * (summed if is_on_a_gpu(summed) else float(summed)))

    @abstractmethod
    def best_constant(self) -> Any:
        """The prediction that is best for all samples together."""


class LeastSquares(MeanLoss):
    """The loss `mean((z - targets)²)/2`, for a `Composite`.

    Args:
        targets: One number for each row of the matrix.
        weights: How much each sample counts in the mean. By default all count alike.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, LeastSquares
        >>> problem = Composite([[1.0], [1.0], [1.0]], LeastSquares([1.0, 2.0, 6.0]))
        >>> rayrbc.solve(problem).x.round(2)
        array([3.])
    """

    def __init__(self, targets: Any, weights: Any = None) -> None:
        super().__init__(as_vector("targets", targets), weights, 1.0)
        self.resolution = 1e-14 * self.value(np.zeros(self.targets.size))

    def less(self, level: float) -> Self:
        """With so much taken off the targets."""
        lowered = copy.copy(self)
        lowered.targets = self.targets - level
        return lowered

    def value(self, z: Vector) -> float:
        errors = z - self.targets
        return self.mean(errors, errors) / 2

    def gradient(self, z: Array) -> Array:
        return (z - self.targets) * self.shares

    def curvature(self, z: Array) -> Array:
        return super().curvature(z) if self.row_weights is None else self.shares

    def dual_gap(self, z: Vector, share: float) -> float:
        return (1 - share) ** 2 * self.value(z)

    def best_constant(self) -> float:
        return float(np.average(self.targets, weights=self.row_weights))


class Saturating(MeanLoss):
    """Rows of it fall for ever, ever more slowly, as their margins grow."""

    saturates: Any = np.True_  # which rows do
    cause: str  # of a loss without a minimiser, in words

    @abstractmethod
    def margins(self, z: Matrix) -> Matrix:
        """A linear map, of `Ax` or of each column of a matrix."""

    @abstractmethod
    def each(self, z: Vector) -> Vector:
        """The loss of each sample."""

    def value(self, z: Vector) -> float:
        return self.mean(self.each(z))

    def outruns_model(self, z: Vector, change: Vector) -> Any:
        """The well-fitted rows that `change` takes beyond where a quadratic describes them."""
        return (self.margins(z) > 0) & (self.margins(change) > 0.5) & self.saturates

    def without(self, z: Vector, rows: Any) -> tuple[float, Vector, Any]:
        """With endless margins in these rows: the loss's fall, its slopes and its curvatures."""
        return self.mean(self.each(z) * rows), self.gradient(z) * ~rows, self.curvature(z) * ~rows


class Classifier(Saturating):
    """The mean of `-log(the chance of a sample's own class)`."""

    cause = "The classes are separable, wholly or in part"

    @abstractmethod
    def error_chances(self, z: Array) -> Array:
        """Of each sample."""

    def dual_gap(self, z: Vector, share: float) -> float:
        errors = self.error_chances(z)
        if share > NEARLY_ALL:  # a bound by χ², which is cheaper, and does not cancel
            with np.errstate(divide="ignore", invalid="ignore"):
                bound = (1 - share) ** 2 * float(self.mean(errors / (1 - errors)))
            if bound < NEGLIGIBLE:
                return bound
        errors *= share
        rest = self.mean(1 - errors, log1p_of(-errors) + self.each(z))
        return self.mean(errors) * math.log(share) + rest


def as_signs(labels: Any) -> Vector:
    signs = as_vector("labels", labels)
    if (stray := np.flatnonzero(np.abs(signs) != 1)).size:
        raise InputError(f"labels must be ±1, but row {stray[0] + 1} has {signs[stray[0]]:g}.")
    return signs


class Logistic(Classifier):
    """The loss `mean(log(1 + exp(-labels·z)))`, for a `Composite`.

    Args:
        labels: 1 or -1 for each row of the matrix.
        weights: How much each sample counts in the mean. By default all count alike.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, Logistic
        >>> problem = Composite([[1.0], [1.0], [1.0]], Logistic([1, 1, -1]))
        >>> rayrbc.solve(problem).x.round(2)
        array([0.69])
    """

    def __init__(self, labels: Any, weights: Any = None) -> None:
        super().__init__(as_signs(labels), weights, 1 / 4)

    def each(self, z: Vector) -> Vector:
        return logistic_losses(self.targets * z)

    def gradient(self, z: Array) -> Array:
        return self.targets * self.error_chances(z) * -self.shares

    def curvature(self, z: Array) -> Array:
        odds = exp_of(-namespace(z).abs(z))
        return odds / (1 + odds) ** 2 * self.shares

    def error_chances(self, z: Array) -> Array:
        return chances_of_error(self.targets * z)

    def margins(self, z: Matrix) -> Matrix:
        if scipy.sparse.issparse(z):
            return (scipy.sparse.diags_array(self.targets) @ z).tocsc()
        return (z.T * self.targets).T

    def best_constant(self) -> float:
        if self.row_weights is None:
            return 2 * math.atanh(self.targets.mean())
        return math.log(self.mean(1 + self.targets) / self.mean(1 - self.targets))


def logistic_losses(margins: Array) -> Any:
    """`log(1 + exp(-margin))` of each, on any device."""
    sizes = namespace(margins).abs(margins)
    return log1p_of(exp_of(-sizes)) + (sizes - margins) / 2


def chances_of_error(margins: Array) -> Array:
    """The slope by which each of those falls."""
    with np.errstate(over="ignore"):
        return 1 / (1 + exp_of(margins))


def checked_weights(name: str, weights: Vector) -> Vector:
    if (bad := np.flatnonzero(weights < 0)).size:
        raise InputError(
            f"{name} must be non-negative, but entry {bad[0] + 1} is {weights[bad[0]]:g}."
        )
    return weights
