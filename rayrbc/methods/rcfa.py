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
    """The randomized coordinate forward algorithm, for co-coercive operators.

    For each sampled block `i`, whose probability of being sampled is `p_i`, a round takes

        x⁺_i = x_i - η [Gx]_i / p_i

    The modes are `sync`, `sweeps` for an `Affine` operator, and `async`, in which the method is
    ARock. A worker is then sent all of `x` for each update, and a step from an outdated `x` is
    shortened.

    Args:
        step: A fixed step `η`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.RCFA()).x.round(4)
        array([1., 2.])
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
