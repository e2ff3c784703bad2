"""Smoothed total variation."""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, namespace

SOFTNESS = 0.3  # of the noise; smaller differences are penalised by their square


class Variation(NamedTuple):
    """`weight·Σ (sqrt(|r|² + SOFTNESS²) - SOFTNESS)`, over each pixel's differences `r`.

    These lie along the first axis of its arguments. Sums stay on their device.
    """

    weight: Any  # a number, or one for each pixel

    def on_device(self, device: Device) -> "Variation":
        return self if np.isscalar(self.weight) else Variation(device.put(self.weight))

    def _total(self, values: Array) -> Array:
        is_even = np.isscalar(self.weight)
        return self.weight * total(values) if is_even else total(self.weight * values)

    def value(self, rows: Array) -> Array:
        squares = dots(rows, rows)
        return self._total(squares / (_sizes(squares) + SOFTNESS))

    def stiffness(self, rows: Array) -> Array:
        """Times `r` it is the gradient, and a quadratic of this curvature bounds the penalty."""
        return self.weight / _sizes(dots(rows, rows))

    def along(self, rows: Array, change: Array) -> tuple[Array, Array]:
        """The first and second derivative in the direction `change`."""
        inverse = 1 / _sizes(dots(rows, rows))
        slopes = dots(rows, change) * inverse
        bends = (dots(change, change) - slopes**2) * inverse
        return self._total(slopes), self._total(bends)

    def dual_gap(self, rows: Array, share: float) -> Array:
        """The gap in Fenchel's inequality at this share of the gradient, without cancellation."""
        squares = dots(rows, rows)
        sizes, rest = _sizes(squares), _sizes((1 - share**2) * squares)
        below = (1 - share) * squares + SOFTNESS * (SOFTNESS + rest)
        return (1 - share) ** 2 * self._total(squares * sizes / below)


def dots(rows: Array, others: Array) -> Array:
    sums = rows[0, ...] * others[0, ...]
    for k in range(1, rows.shape[0]):
        sums += rows[k, ...] * others[k, ...]
    return sums


def total(values: Array) -> Array:
    return namespace(values).sum(values)


def _sizes(squares: Array) -> Array:
    return namespace(squares).sqrt(squares + SOFTNESS**2)
