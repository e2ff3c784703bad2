"""The terms of one labelled sample, for compiled loops."""

import math

from rayrbc.core.arrays import Vector
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.elementary import exp


@inlined
def logistic_terms(prediction: float, label: float, valued: bool) -> tuple[float, float, float]:
    """The loss, if it is to be `valued`, and its two derivatives. The label is ±1."""
    margin = label * prediction
    odds = exp(-abs(margin))
    likelier = 1 / (1 + odds)
    value = math.log1p(odds) + max(-margin, 0.0) if valued else 0.0
    return value, -label * either(margin > 0, odds * likelier, likelier), odds * likelier * likelier


@inlined
def multinomial_terms(scores: Vector, label: int, slopes: Vector, valued: bool) -> float:
    """Turn the scores into chances, and fill in the slopes. Return the loss if it is `valued`.

    A chance near 1 enters through the sum of the others, which keeps their digits.
    """
    top, others = likeliest(scores), 0.0
    highest, own = scores[top], scores[label]
    for k in range(len(scores)):
        scores[k] = math.exp(scores[k] - highest)
        others += scores[k] if k != top else 0.0
    for k in range(len(scores)):
        scores[k] = slopes[k] = scores[k] / (1 + others)
    slopes[label] = -others / (1 + others) if label == top else slopes[label] - 1
    return math.log1p(others) + max(highest - own, 0.0) if valued else 0.0


@inlined
def multinomial_product(chances: Vector, change: Vector) -> None:
    """Multiply a change of the scores by the Hessian, in place."""
    level, mean = change[likeliest(chances)], 0.0
    for k in range(len(change)):
        change[k] -= level
        mean += chances[k] * change[k]
    for k in range(len(change)):
        change[k] = chances[k] * (change[k] - mean)


@inlined
def multinomial_diagonal(chances: Vector, out: Vector) -> None:
    top, others = likeliest(chances), 0.0
    for k in range(len(out)):
        out[k] = chances[k] * (1 - chances[k])
        others += chances[k] if k != top else 0.0
    out[top] = chances[top] * others


@inlined
def likeliest(scores: Vector) -> int:
    top = 0
    for k in range(1, len(scores)):
        top = k if scores[k] > scores[top] else top
    return top
