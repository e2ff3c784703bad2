"""Proximal maps. `prox(x, step)` is `argmin_u step·r(u) + ‖u - x‖²/2`, on any device."""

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
