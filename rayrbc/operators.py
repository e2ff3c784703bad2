"""Operators `G` whose zeros are sought, and residuals that turn `0 ∈ Gx + Tx` into an equation."""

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
