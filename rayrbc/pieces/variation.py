"""Smoothed total variation."""

from typing import NamedTuple

from rayrbc.core.arrays import Array, namespace

SOFTNESS = 0.3  # of the noise; smaller differences are penalised by their square


class Variation(NamedTuple):
    """`weight·Σ (sqrt(|r|² + SOFTNESS²) - SOFTNESS)`, over each pixel's differences `r`.

    These lie along the first axis of its arguments. Sums stay on their device.
    """

    weight: float

    def value(self, rows: Array) -> Array:
        squares = dots(rows, rows)
        return self.weight * total(squares / (_sizes(squares) + SOFTNESS))

    def stiffness(self, rows: Array) -> Array:
        """Times `r` it is the gradient, and a quadratic of this curvature bounds the penalty."""
        return self.weight / _sizes(dots(rows, rows))

    def along(self, rows: Array, change: Array) -> tuple[Array, Array]:
        """The first and second derivative in the direction `change`."""
        inverse = 1 / _sizes(dots(rows, rows))
        slopes = dots(rows, change) * inverse
        bends = (dots(change, change) - slopes**2) * inverse
        return self.weight * total(slopes), self.weight * total(bends)

    def dual_gap(self, rows: Array, share: float) -> Array:
        """The gap in Fenchel's inequality at this share of the gradient, without cancellation."""
        squares = dots(rows, rows)
        sizes, rest = _sizes(squares), _sizes((1 - share**2) * squares)
        below = (1 - share) * squares + SOFTNESS * (SOFTNESS + rest)
        return self.weight * (1 - share) ** 2 * total(squares * sizes / below)


def dots(rows: Array, others: Array) -> Array:
    sums = rows[0, ...] * others[0, ...]
    for k in range(1, rows.shape[0]):
        sums += rows[k, ...] * others[k, ...]
    return sums


def total(values: Array) -> Array:
    return namespace(values).sum(values)


def _sizes(squares: Array) -> Array:
    return namespace(squares).sqrt(squares + SOFTNESS**2)
