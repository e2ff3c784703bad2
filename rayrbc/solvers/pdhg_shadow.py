"""A term `xᵀQx/2` in PDHG, through one product with `Q` a round.

If `Q = RᵀR`, PDHG would give the rows `Rx` prices of their own. Those stay of the form `Rw`, and
only `Qw` reaches `x`, so the rounds can move `w` and never need `R`. That is the dual variable of
Chen, Sun, Yuan, Zhang and Zhao's HPR-QP. It follows `x`, and is called its shadow here:

    w⁺ = (w + σ·(2x⁺ - x))/(1 + σ)

The primal step takes `Qw` as a cost, and adds `σ·D` to its metric, for a diagonal `D ⪰ Q`. With
`σ` balanced, the rounds grow only as the root of `Q`'s condition number.
"""

import math
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.core.saved import keys
from rayrbc.linalg.fused import dot, fused, numbers
from rayrbc.solvers.restarts import Restarts


@fused
def followed(ahead: Array, base: Array, x: Array, before: Array, sigma: float) -> Array:
    """`w⁺`, after the primal step from `before` to `x`."""
    return (ahead + ((x - base) + (x - before)) * sigma) / (1 + sigma)


class Shadow:
    """`point`, `ahead` and `anchor` are counted from a `base`, whose product is `pull`.

    So the rounding of a stiff `Q` fades with the moves. `hessian` has `@`, and `accurately` for a
    product whose terms may cancel. `bound` is `D`.
    """

    saved = keys("point", "ahead", "anchor", "base", "pull", "sigma")

    def __init__(self, hessian: Any, bound: Array) -> None:
        self.hessian, self.bound, self.sigma = hessian, bound, 1.0

    def restart_at(self, w: Array) -> None:
        self.base, self.point = w, w * 0.0
        self.restart()

    def restart(self) -> None:
        """What the base cannot hold is kept: rounding `w` would move `x` by `1/σ` times as much."""
        base = self.base + self.point
        self.anchor, self.base = self.point - (base - self.base), base
        self.point, self.ahead = self.anchor * 1.0, self.anchor * 1.0
        self.pull = self.hessian.accurately(base).qx

    def squared_error(self, move: Array) -> Array:
        """What `w` and `D` add to the squared norm of a round, in which `x` made this move."""
        own = self.point - self.ahead
        of_w = dot(own / self.sigma - move * 2.0, self.hessian @ own)
        return of_w + dot(move, move * self.bound) * self.sigma

    def rebalance(self, move: Array, restarts: Restarts) -> None:
        """Towards the root of the curvature, relative to `D`, along the moves of `x` and `w`.

        Weighing one move against the other would run away, since a small `σ` holds `w` back.
        """
        moves = move, self.point  # since the last restart
        bounds = (dot(own, own * self.bound) for own in moves)
        squares = numbers(*bounds, *(dot(own, self.hessian @ own) for own in moves))
        norms = [math.sqrt(abs(square)) for square in squares]
        self.sigma = restarts.balanced(self.sigma, 1.0, (sum(norms[:2]), sum(norms[2:])))
