"""A second look at an `x` so vast that its rounding accounts for all of the residual.

An ill-conditioned system may have such a solution. But a singular one, whose right side is a
little off, sends the recurrences along its null space, and least squares do as well without that.
"""

import math

from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.krylov.space import Space
from rayrbc.methods.rootfinding.krylov.vectors import ASIDE, SAFE, SHOWN

LEAP = 1e4  # of `x`, from one safe point to the next
TELLING = 1e-9  # an error that the rounding of a modest `x` does not reach
ONLY_ROUNDING = 1e-13  # of a row's terms
LEAST_ROUNDS = 300
AS_GOOD = 2.0  # a ratio of residuals


class Detour:
    """`ASIDE` holds the last safe point before a leap, and during the detour the vast one."""

    saved = keys("length", "rival", "ends_at", "has_won")

    def __init__(self, space: Space, access: Access) -> None:
        self.space, self.access = space, access
        self.length = 0.0  # of the safe point
        self.rival, self.ends_at, self.has_won = 0.0, 0, False  # the vast point's residual
        space.copy(ASIDE, SAFE)

    def make_safe(self) -> None:
        """The point that is shown."""
        if not self.rival:
            before, self.length = self.length, math.sqrt(self.space.dots((SHOWN, SHOWN))[0])
            if self.length > LEAP * before:
                self.space.copy(ASIDE, SAFE)
        self.space.copy(SAFE, SHOWN)

    def is_vast(self, slot: int) -> bool:
        judgement, backward, _ = self.access.examine(self.space.gather(slot))
        return backward <= ONLY_ROUNDING and judgement.error > TELLING

    def begin(self, norm: float, rounds: int) -> None:
        """The point that is shown is vast, and has this residual."""
        self.rival, self.ends_at = norm, rounds + max(rounds, LEAST_ROUNDS)
        self.space.set((SAFE, 0, 1, ASIDE), (ASIDE, 0, 1, SHOWN))

    def end(self, norm: float, enough: float) -> None:
        """At a safe point with this residual, which gives way unless it is modest and as good."""
        self.ends_at = 0
        is_as_good = enough < self.rival and norm <= AS_GOOD * self.rival
        self.has_won = is_as_good and not self.is_vast(SAFE)
        if not self.has_won:
            self.space.copy(SAFE, ASIDE)
