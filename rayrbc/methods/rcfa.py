"""RCFA. A round samples blocks `i`, each with probability `p_i`, and takes

    x⁺_i = x_i - η [Gx]_i / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

from dataclasses import dataclass, replace
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.forms.blocks.state import State
from rayrbc.forms.equation.steps import Steps
from rayrbc.forms.equation.views import EquationView
from rayrbc.methods.recurrence.method import BlockMove, Recurrence, Standing


@dataclass(frozen=True, kw_only=True)
class RCFA(Recurrence):
    """The randomized coordinate forward algorithm, which is ARock when asynchronous.

    It needs a co-coercive operator.
    """

    name = "rcfa"
    modes = ("sync", "sweeps", "async")

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        return steps.step * now

    def announce(self, problem: EquationView, shared: State) -> Standing:
        """`x` is the anchor, and `x⁻` is never read, so the velocity need not travel."""
        iterate = replace(shared.iterate, velocity=shared.iterate.anchor)
        return super().announce(problem, shared)._replace(iterate=iterate)

    def absorb(self, problem: EquationView, shared: State, replies: list[BlockMove]) -> None:
        """A step from a stale point is shortened by the passes that were made meanwhile."""
        for at, move in enumerate(replies):
            if staleness := problem.round - move.round:
                passes = staleness * move.change.size / shared.iterate.anchor.size
                replies[at] = move._replace(change=move.change / (1 + passes))
        super().absorb(problem, shared, replies)
