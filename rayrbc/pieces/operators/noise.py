"""Noise in a function's values, which a judge would otherwise take for a steep slope.

A slope changes a value in proportion to the move, so a long move bounds what a short one may do.
What a short move does beyond that is noise, whether it is drawn at random or follows from `x`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector

# Moves, as shares of each coordinate. No slope shows in the first, and the last outdoes noise.
TINY, NEAR, FAR, WIDE = 1e-12, 1e-8, 1e-2, 1e-1
FIRST_SHARES = TINY, NEAR, FAR, -FAR
CLOSER_SHARES = np.array([1e-13, 3e-13, TINY, 1e-10, NEAR, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3])
NUDGES = 0, 0, 1, -1  # of a point's last digit, since noise may be seeded by the point
STEEPER = 16.0  # how far a slope may exceed the secant of a far move
EPSILON = float(np.finfo(float).eps)
ROUNDING = 16 * EPSILON
# A steep curve looks like noise from afar. At its zero, these shares of that noise bound the
# residual and the changes under the least moves.
AT_A_ZERO, SMOOTH = 1e-4, 0.03
# As shares of an entry's terms: noise that is worth a note, and more than float32 makes.
NOTICEABLE, BEYOND_ROUNDING = 1e-9, 1e-5

NOISY = (
    "Noise in the operator's values hides what is left of the residual. Raise stop.tol, or make "
    "them precise: use all samples and not a minibatch, or a finer tolerance in an inner solver. "
    "To train on noisy values, wrap them in operators.Stochastic, or give a budget and stop.tol=0."
)
NOISY_MAP = (
    "The proximal map has noise: its answers at the same point differ by {:.1e}. "
    "That counts as part of the residual."
)


class Noise(NamedTuple):
    sizes: Vector  # by entry, the largest change that no slope explains
    is_erratic: bool = False  # whether some entry goes both up and down; else it jumps

    def advice(self, terms: Vector) -> str:
        """For a stall. Less noise may be that of float32, which the methods can name."""
        return NOISY if self.is_erratic and np.any(self.sizes > BEYOND_ROUNDING * terms) else ""

    def note(self, terms: Vector) -> list[str]:
        """For the user, given the size of each entry's terms."""
        if not (shown := np.where(self.sizes > NOTICEABLE * terms, self.sizes, 0.0)).any():
            return []
        kind = "has noise" if self.is_erratic else "has noise, or jumps"
        return [
            f"The operator {kind}: next to x, its entry {shown.argmax()} changes by "
            f"{shown.max():.1e}, which no slope explains. That counts as part of the residual."
        ]


class NoiseSearch:
    """Looks closely only on a sign of noise, or once it has found some.

    Noise that takes few values, as from tiny minibatches, often gives no sign.
    """

    has_found = False

    def along(
        self,
        change_at: Callable[[float], Vector],
        residual: Vector,
        changes: Vector,
        rounding: Vector,
    ) -> Noise | None:
        """`changes` are those under the `FIRST_SHARES`. Without a sign, it costs no evaluation."""
        tiny, near, *both = np.abs(changes)
        far = np.fmax(*both)
        excess = np.fmax(_unexplained(tiny, TINY, far), _unexplained(near, NEAR, far))
        is_flat = (near == 0) & (far > rounding * FAR / NEAR)
        jumps = far.max() > STEEPER * FAR / NEAR * (near + rounding).max()
        if not (self.has_found or jumps or np.any((excess > rounding) | is_flat)):
            return None
        noise = _measured(change_at, residual, far, rounding)
        self.has_found |= noise.is_erratic
        return noise


def spread_of(
    function: Callable[[Vector], Any], point: Vector, steepest: float
) -> tuple[Vector, Vector]:
    """How far each entry of the answer varies at all but the same point, and its size.

    If `steepest` bounds the function's slope, four calls suffice, and no long move is needed.
    """
    answers = np.array([function(point * (1 + nudge * EPSILON)) for nudge in NUDGES])
    spread = np.ptp(answers, axis=0) - ROUNDING * steepest * np.linalg.norm(point)
    return np.maximum(spread, 0.0), np.abs(answers).max(axis=0)


def noise_of(function: Callable[[Vector], Any], point: Vector, steepest: float) -> float:
    """The largest such spread, over its entry's size and the usual one."""
    spread, sizes = spread_of(function, point, steepest)
    shares = np.where(spread == 0, 0.0, spread / (sizes + np.median(sizes)))
    return float(np.nan_to_num(shares.max(), nan=np.inf))


def _measured(
    change_at: Callable[[float], Vector], residual: Vector, far: Vector, rounding: Vector
) -> Noise:
    """From 20 more evaluations on a line. `far` is the larger change under the two far moves."""
    shares = np.concatenate([-CLOSER_SHARES[::-1], [0.0], CLOSER_SHARES])
    changes = np.array([change_at(share) if share else 0 * far for share in shares.tolist()])
    changes = np.where(np.isfinite(changes), changes, 0.0)
    steps, sizes = np.diff(changes, axis=0), np.abs(changes)
    excess = _unexplained(np.abs(steps), np.diff(shares)[:, None], far) - rounding
    rise, fall = (np.max(excess, axis=0, where=sign * steps > 0, initial=0.0) for sign in (1, -1))
    # Where values move in stairs, the least change is the height of one.
    is_flat = ~sizes[np.abs(shares) <= NEAR].any(axis=0) & (far > 0)
    stair = np.minimum(sizes.min(axis=0, where=sizes > 0, initial=np.inf), far) - rounding
    level = np.maximum(np.maximum(rise, fall), np.where(is_flat, stair, 0.0))
    is_erratic = np.minimum(rise, fall) > SMOOTH * level
    is_close = np.abs(shares)[:, None] <= np.where(is_erratic, NEAR, TINY)
    is_smooth = sizes.max(axis=0, where=is_close, initial=0.0) <= SMOOTH * level
    level[is_smooth & (np.abs(residual) <= AT_A_ZERO * level)] = 0.0
    return Noise(level, bool(np.any(is_erratic & (level > 0))))


def least_seen(sizes: Vector) -> Vector:
    """The least in each column that is finite and not zero, or else zero."""
    least = np.min(sizes, axis=0, where=sizes > 0, initial=np.inf)
    return np.where(np.isfinite(least), least, 0.0)


def secants_through(level: Vector, secants: Vector, change_at: Callable[[float], Vector]) -> Vector:
    """Secants per share of `x`, less what noise of this level may have added to them."""
    kept = secants - 2 * level / FAR
    if np.any(is_drowned := kept < 0.9 * secants):
        wide = np.fmin(np.abs(change_at(WIDE)), np.abs(change_at(-WIDE)))
        kept = np.where(is_drowned, np.fmin(secants, (wide - 2 * level) / WIDE), kept)
    return np.fmax(kept, 0.0)


def _unexplained(change: Vector, share: Vector | float, far: Vector) -> Vector:
    return change - STEEPER * share / FAR * far
