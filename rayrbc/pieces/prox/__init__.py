"""The proximal maps that `rayrbc.prox` offers, and their form as plain numbers."""

from rayrbc.pieces.prox.base import Coordinatewise, Grouped, Prox
from rayrbc.pieces.prox.given import as_prox, image, projection, step_for
from rayrbc.pieces.prox.groups import GroupL2, Groups
from rayrbc.pieces.prox.product import Product
from rayrbc.pieces.prox.separable import (
    L1,
    Box,
    ElasticNet,
    NonNegative,
    SquaredL2,
    Zero,
    from_terms,
)
from rayrbc.pieces.prox.sets import Ball, HalfSpace, SecondOrderCone, Simplex

__all__ = [
    "L1",
    "Ball",
    "Box",
    "Coordinatewise",
    "ElasticNet",
    "GroupL2",
    "Grouped",
    "Groups",
    "HalfSpace",
    "NonNegative",
    "Product",
    "Prox",
    "SecondOrderCone",
    "Simplex",
    "SquaredL2",
    "Zero",
    "as_prox",
    "from_terms",
    "image",
    "projection",
    "step_for",
]
