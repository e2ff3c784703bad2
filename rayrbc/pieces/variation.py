"""Smoothed total variation."""

from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, namespace
from rayrbc.linalg.fused import fused

SOFTNESS = 0.3  # of the noise; smaller differences are penalised by their square


class Variation(NamedTuple):
    """`weight·Σ (sqrt(|r|² + SOFTNESS²) - SOFTNESS)`, over each pixel's differences `r`.

    It takes a list with an array for each axis, or a stack of those. Sums stay on their device.
    """

    weight: Any  # a number, or one for each pixel

    def on_device(self, device: Device) -> "Variation":
        return self if np.isscalar(self.weight) else Variation(device.put(self.weight))

    def _total(self, values: Array) -> Array:
        is_even = np.isscalar(self.weight)
        return self.weight * total(values) if is_even else total(self.weight * values)

    def value(self, rows: Any) -> Array:
        return self._total(_values(*_listed(rows)))

    def stiffness(self, rows: Any) -> Array:
        """Times `r` it is the gradient, and a quadratic of this curvature bounds the penalty."""
        return _stiffness(self.weight, *_listed(rows))

    def along(self, rows: Any, change: Any, length: Array = None) -> tuple[Array, Array]:
        """The first and second derivative in the direction `change`, here or at a length."""
        slopes, bends = _along(length, *_listed(rows), *_listed(change))
        return self._total(slopes), self._total(bends)

    def dual_gap(self, rows: Any, share: Array) -> Array:
        """The gap in Fenchel's inequality at this share of the gradient, without cancellation."""
        return (1 - share) ** 2 * self._total(_dual_gaps(share, *_listed(rows)))


def total(values: Array) -> Array:
    return namespace(values).sum(values)


@fused
def _values(*rows: Array) -> Array:
    squares = _dots(rows, rows)
    return squares / (_sizes(squares) + SOFTNESS)


@fused
def _stiffness(weight: Array, *rows: Array) -> Array:
    return weight / _sizes(_dots(rows, rows))


@fused
def _along(length: Array, *both: Array) -> tuple[Array, Array]:
    rows, change = both[: len(both) // 2], both[len(both) // 2 :]
    if length is not None:
        rows = tuple(row + length * shift for row, shift in zip(rows, change, strict=True))
    inverse = 1 / _sizes(_dots(rows, rows))
    slopes = _dots(rows, change) * inverse
    return slopes, (_dots(change, change) - slopes**2) * inverse


@fused
def _dual_gaps(share: Array, *rows: Array) -> Array:
    squares = _dots(rows, rows)
    sizes, rest = _sizes(squares), _sizes((1 - share**2) * squares)
    return squares * sizes / ((1 - share) * squares + SOFTNESS * (SOFTNESS + rest))


def _listed(rows: Any) -> list[Array]:
    return rows if isinstance(rows, list) else [rows[k, ...] for k in range(rows.shape[0])]


def _dots(rows: tuple[Array, ...], others: tuple[Array, ...]) -> Array:
    sums = rows[0] * others[0]
    for row, other in zip(rows[1:], others[1:], strict=True):
        sums += row * other
    return sums


def _sizes(squares: Array) -> Array:
    return namespace(squares).sqrt(squares + SOFTNESS**2)
