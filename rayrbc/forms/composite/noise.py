"""Noticing that a user's function gives different answers at all but the same point."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.linalg.quadratic import EPSILON

NUDGES = 0, 0, 1, -1  # of the point's last digit, since noise may be seeded by the point


def noise_of(function: Callable[[Vector], Any], point: Vector, steepest: float) -> float:
    """The most that an entry differs, over its own size and the usual one.

    `steepest` bounds the function's slope, and so what the nudges and rounding explain.
    """
    answers = np.array([function(point * (1 + nudge * EPSILON)) for nudge in NUDGES])
    spread = np.ptp(answers, axis=0) - 16 * EPSILON * steepest * np.linalg.norm(point)
    sizes = np.abs(answers).max(axis=0)
    shares = np.where(spread <= 0, 0.0, spread / (sizes + np.median(sizes)))
    return float(np.nan_to_num(shares.max(), nan=math.inf))
