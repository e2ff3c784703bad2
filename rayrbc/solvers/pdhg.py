"""Restarted Halpern PDHG with reflection: Lu, Peng and Yang, "cuPDLPx".

It solves `min_x max_y f(x) + y·Ax - g(y)`, given the proximal maps of `f` and `g`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from rayrbc.core.arrays import Array
from rayrbc.core.saved import Saved, keys
from rayrbc.solvers.restarts import Restarts

ProximalMap: TypeAlias = Callable[[Array, Array], Array]  # of a point and its steps

REFLECTION = 0.97  # γ; at 1 nothing would damp the rounding errors, and they would pile up
LONGEST_SHARE = 0.2  # of the whole run, for one stretch between restarts
LOPSIDED = 1e4  # a ratio of the errors that the weight is not balanced against


@dataclass
class SaddlePoint:
    x: Array
    y: Array
    product: Array  # Ax

    saved: ClassVar[Saved] = keys("x", "y", "product")

    def copy(self) -> "SaddlePoint":
        return SaddlePoint(self.x * 1.0, self.y * 1.0, self.product * 1.0)


def anchored(point: Array, ahead: Array, anchor: Array, share: float) -> Array:
    """The next `z`. It is written in differences, so that rounding leaves a solution at rest."""
    return point + ((point - ahead) * (REFLECTION * (1 - share)) + (anchor - point) * share)


class HalpernPDHG:
    """With Chambolle and Pock's step `T`, a round is `z ← (1 - λ)·((1 + γ)·T(z) - γ·z) + λ·z⁰`.

    In the `k`-th round after a restart, `λ = 1/k`.
    `point` is `T(z)`, which is the answer. `ahead` is `z`, and `anchor` is `z⁰`. The steps are
    `τ = primal_steps/weight` and `σ = dual_steps·weight`, numbers or vectors with `‖√σA√τ‖ < 1`.
    They may change at a restart.
    """

    saved = keys(
        *("rounds", "weight", "first_weight", "primal_steps", "dual_steps"),
        **{name: (name, SaddlePoint.saved) for name in ("point", "ahead", "anchor")},
        restarts=("restarts", Restarts.saved),
    )

    def __init__(
        self,
        matrix: Any,
        maps: tuple[ProximalMap, ProximalMap],
        start: tuple[Array, Array],
        steps: tuple[Array, Array],
        weight: float,
    ) -> None:
        self.matrix, (self.primal_map, self.dual_map) = matrix, maps
        self.primal_steps, self.dual_steps = steps
        self.weight = self.first_weight = weight
        self.restarts = Restarts()
        self.restart_at(*start)

    def run(self, rounds: int) -> None:
        if not self.rounds and self.restarts.first_error < math.inf:
            self._advance(1)
            self.restarts.first_error, rounds = self.error(), rounds - 1  # in the new steps
        self._advance(rounds)

    def _advance(self, rounds: int) -> None:
        matrix, transposed = self.matrix, self.matrix.T
        tau, sigma = self.primal_steps / self.weight, self.dual_steps * self.weight
        for _ in range(rounds):
            point, z, anchor, share = self.point, self.ahead, self.anchor, 1 / (self.rounds + 1)
            z.x = anchored(point.x, z.x, anchor.x, share)
            z.y = anchored(point.y, z.y, anchor.y, share)
            z.product = anchored(point.product, z.product, anchor.product, share)

            point.x = self.primal_map(z.x - (transposed @ z.y) * tau, tau)
            point.product = matrix @ point.x
            point.y = self.dual_map(z.y + (point.product * 2.0 - z.product) * sigma, sigma)
            self.rounds += 1

    def distances(self, other: SaddlePoint) -> tuple[float, float]:
        """From `point`, of `x` and of `y`, in the norms of the steps without their weight."""
        x, y = self.point.x - other.x, self.point.y - other.y
        squares = x @ (x / self.primal_steps), y @ (y / self.dual_steps)
        return math.sqrt(float(squares[0])), math.sqrt(float(squares[1]))

    def error(self) -> float:
        """`‖T(z) - z‖`, in the norm in which `T` is firmly nonexpansive."""
        point, z, (primal, dual) = self.point, self.ahead, self.distances(self.ahead)
        coupling = float((point.y - z.y) @ (point.product - z.product))
        return math.sqrt(abs(primal**2 * self.weight + dual**2 / self.weight - 2 * coupling))

    def is_restart_due(self, stretch: int) -> bool:
        """Ask once at each review, `stretch` rounds after the one before."""
        return self.restarts.due(self.error(), stretch, LONGEST_SHARE)

    def rebalance(self, errors: tuple[float, float] = (1.0, 1.0)) -> None:
        """Before a restart: adapt the weight to the moves, and the primal and dual errors."""
        weights, moves = (self.weight, self.first_weight), self.distances(self.anchor)
        self.weight = self.restarts.balanced(*weights, moves, errors, LOPSIDED)

    def restart(self) -> None:
        self.anchor, self.rounds = self.point.copy(), 0

    def restart_at(self, x: Array, y: Array) -> None:
        self.point = SaddlePoint(x, y, self.matrix @ x).copy()
        self.ahead = self.point.copy()
        self.restart()
