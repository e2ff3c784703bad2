"""Noise in a function's values, which a judge would otherwise take for a steep slope.

A slope changes a value in proportion to the move, so a long move bounds what a short one may do.
What a short move does beyond that is noise, whether it is drawn at random or follows from `x`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector

# Moves, as shares of each coordinate. No slope shows in the first, and the last outdoes noise.
TINY, NEAR, FAR, WIDE = 1e-12, 1e-8, 1e-2, 1e-1
SHARES = np.array(
    [1e-13, 3e-13, TINY, 1e-10, NEAR, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3]
)  # of a closer look
STEEPER = 16.0  # how far a slope may exceed the secant of a far move
ROUNDING = 16 * np.finfo(float).eps
# A steep curve looks like noise from afar. At its zero, these shares of that noise bound the
# residual and the changes under the least moves.
AT_A_ZERO, SMOOTH = 1e-4, 0.03
# As shares of an entry's terms: noise that is worth a note, and more than float32 makes.
NOTICEABLE, BEYOND_ROUNDING = 1e-9, 1e-5

NOISY = (
    "Noise in the operator's values hides what is left of the residual. Raise stop.tol, or make "
    "them precise: use all samples and not a minibatch, or a finer tolerance in an inner solver. "
    "To train on noisy values, give a budget and stop.tol=0."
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


def may_be_noisy(tiny: Vector, near: Vector, far: Vector, rounding: Vector) -> bool:
    """From the sizes of the changes under those three moves. It costs no evaluation."""
    excess = np.fmax(_unexplained(tiny, TINY, far), _unexplained(near, NEAR, far))
    return bool(np.any((excess > rounding) | ((near == 0) & (far > rounding * FAR / NEAR))))


def noise_along(
    change_at: Callable[[float], Vector], residual: Vector, far: Vector, rounding: Vector
) -> Noise:
    """From 20 more evaluations on a line. `far` is the larger change under the two far moves."""
    shares = np.concatenate([-SHARES[::-1], [0.0], SHARES])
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


def secants_through(level: Vector, secants: Vector, change_at: Callable[[float], Vector]) -> Vector:
    """Secants per share of `x`, less what noise of this level may have added to them."""
    kept = secants - 2 * level / FAR
    if np.any(is_drowned := kept < 0.9 * secants):
        wide = np.fmin(np.abs(change_at(WIDE)), np.abs(change_at(-WIDE)))
        kept = np.where(is_drowned, np.fmin(secants, (wide - 2 * level) / WIDE), kept)
    return np.fmax(kept, 0.0)


def _unexplained(change: Vector, share: Vector | float, far: Vector) -> Vector:
    return change - STEEPER * share / FAR * far
