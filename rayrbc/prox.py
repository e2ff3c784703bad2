"""Proximal maps, with which a problem takes a penalty or a constraint.

The proximal map of a convex function `r` is `prox(x, step) = argmin_u step·r(u) + ‖u - x‖²/2`. For
a constraint, that is the projection of `x` on the feasible set, whatever the step. These maps work
on NumPy and CuPy arrays. Wherever a problem takes one, it also takes a function of `(x, step)` or a
PyProximal operator.
"""

from rayrbc.pieces.prox import (
    L1,
    Ball,
    Box,
    ElasticNet,
    GroupL2,
    HalfSpace,
    NonNegative,
    Product,
    Prox,
    SecondOrderCone,
    Simplex,
    SquaredL2,
    Zero,
)

__all__ = [
    "L1",
    "Ball",
    "Box",
    "ElasticNet",
    "GroupL2",
    "HalfSpace",
    "NonNegative",
    "Product",
    "Prox",
    "SecondOrderCone",
    "Simplex",
    "SquaredL2",
    "Zero",
]
