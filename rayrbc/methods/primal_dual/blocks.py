"""What the updates of Algorithm 2 are written in."""

from typing import NamedTuple

from rayrbc.core.arrays import Array, Matrix, Vector
from rayrbc.pieces.costs import Costs


class Block(NamedTuple):
    """On its worker's device."""

    matrix: Matrix  # A_i
    transposed: Matrix
    costs: Costs
    bound: Array  # the diagonal of a bound on Ξ
    lipschitz: Array  # of ∇φ_i


class Bids(NamedTuple):
    """How a round's blocks changed some rows of `Ax`."""

    plain: Vector  # Σ A_i(x_i⁺ - x_i)
    over_chances: Vector  # the same with each term over π_i
