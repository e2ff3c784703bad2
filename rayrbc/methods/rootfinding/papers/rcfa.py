"""RCFA. A round samples blocks `i`, each with probability `p_i`, and takes

    x⁺_i = x_i - η [Gx]_i / p_i

`schedule.py` has the recurrence that it shares with the others.
"""

from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.methods.rootfinding.base import RootFinder
from rayrbc.methods.rootfinding.schedule import Schedule


@dataclass(frozen=True, kw_only=True)
class RCFA(RootFinder):
    """The randomized coordinate forward algorithm, which is ARock when asynchronous.

    It needs a co-coercive operator.
    """

    name = "rcfa"
    modes = ("sync", "sweeps", "async")

    def direction(self, k: Any, schedule: Schedule, now: Array, before: Array) -> Array:
        return schedule.step * now
