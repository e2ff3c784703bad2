"""Operators `G` for an `Equation`, and splittings, which turn `0 ∈ Gx + Tx` into an equation.

Wrap a matrix in `Affine`, a function in `Function`, `FixedPoint` or `Stochastic`, or subclass
`Operator`.

`Equation(operator, prox)` chooses a splitting itself. To choose one and its step, pass one of the
splittings here as the operator. In their formulas, `J` is the proximal map of `T`, `λ` the step,
`L` the Lipschitz constant of `G` and `β` its co-coercivity. A run always returns your own `x`, even
if the splitting iterates on another variable.

In one process, updating a block costs only that block's rows for an `Affine` operator, alone or
under `ForwardBackward` with a map that acts on each coordinate separately. Those two cases run in
compiled code, on several threads. In any other, an update also does work on all of `x`.
"""

from rayrbc.pieces.operators.affine import Affine, RowSource
from rayrbc.pieces.operators.base import FixedPoint, Function, Operator
from rayrbc.pieces.operators.splittings import (
    BackwardForward,
    DouglasRachford,
    ForwardBackward,
    ForwardBackwardForward,
    ThreeOperator,
)
from rayrbc.pieces.operators.stochastic import Stochastic

__all__ = [
    "Affine",
    "BackwardForward",
    "DouglasRachford",
    "FixedPoint",
    "ForwardBackward",
    "ForwardBackwardForward",
    "Function",
    "Operator",
    "RowSource",
    "Stochastic",
    "ThreeOperator",
]
