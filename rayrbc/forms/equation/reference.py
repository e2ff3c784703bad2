"""What a run's residual is relative to: its norm at the cold start, or a stand-in for that.

`change(other)` is the norm of the difference between the residuals at `other` and at `point`.
A function is probed only within its `limits`.
"""

import math
from collections.abc import Callable

from rayrbc.core.arrays import Vector
from rayrbc.pieces.prox import Prox, projection

Change = Callable[[Vector], float]

HIGHEST_SHOWN = 1e7  # so that a residual that a method has in hand is not taken for divergence


def norm_at_origin(norm: float, point: Vector, change: Change, limits: Prox | None = None) -> float:
    """Given the `norm` at the origin. If that is zero but for rounding, the slope stands in."""
    slope = 1e6 * _change_on_growing(1e-6, point, change, limits)
    return norm if norm > 1e-12 * slope else slope


def norm_from_afar(norm: float, point: Vector, change: Change, limits: Prox | None = None) -> float:
    """From a warm start. A function need not be defined at the origin, so its slope leads there."""
    near, halfway, far = (
        _change_on_growing(-share, point, change, limits) for share in (1e-6, 5e-3, 1e-2)
    )
    levels_off = far < 1.5 * halfway
    guesses = [guess for guess in (1e6 * near, far if levels_off else 100 * far) if guess]
    return max(norm, min(guesses, default=0.0))


def _change_on_growing(share: float, point: Vector, change: Change, limits: Prox | None) -> float:
    """Zero where the operator is not defined."""
    if not point.any():
        return 0.0
    nearby = (1 + share) * point
    if limits:  # the part of a point that is outside them is a multiplier, and stays
        inside = projection(limits)
        nearby = point + (inside(nearby) - inside(point))
    return found if math.isfinite(found := change(nearby)) else 0.0
