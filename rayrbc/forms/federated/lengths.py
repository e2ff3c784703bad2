"""How far the judge goes along a Newton step."""

import math
from collections.abc import Callable

STRETCH, MOST_STRETCHES = 4.0, 20
SHORTEST, MOST_CUTS = 1e-18, 50


def stretched(
    gain_at: Callable[[float], float], best: float, rounding: float
) -> tuple[float, float]:
    """A length from 1 up, with its gain. A long step pays where classes separate."""
    length = 1.0
    for _ in range(MOST_STRETCHES):
        if not (gain := gain_at(STRETCH * length)) > best + rounding:
            break
        length, best = STRETCH * length, gain
    return length, best


def shortened(slope_at: Callable[[float], float]) -> float:
    """A length at which the slope has levelled off, so that what is in the way has curvature."""
    short, long = SHORTEST, 1.0
    if not (first := slope_at(short)) < 0:
        return 0.0
    for _ in range(MOST_CUTS):
        if abs(slope := slope_at(length := math.sqrt(short * long))) < -first / 2:
            return length
        short, long = (length, long) if slope < 0 else (short, length)
    return short
