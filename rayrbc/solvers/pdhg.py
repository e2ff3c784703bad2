"""Restarted Halpern PDHG with reflection: Lu, Peng and Yang, "cuPDLPx".

It solves `min_x max_y f(x) + y·Ax - g(y)`, given the proximal maps of `f` and `g`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from rayrbc.core.arrays import Array
from rayrbc.core.saved import Saved, keys
from rayrbc.linalg.fused import dot, fused, numbers
from rayrbc.solvers.pdhg_shadow import Shadow, followed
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


@fused
def anchored(point: Array, ahead: Array, anchor: Array, share: float) -> Array:
    """The next `z`. It is written in differences, so that rounding leaves a solution at rest."""
    return point + ((point - ahead) * (REFLECTION * (1 - share)) + (anchor - point) * share)


@fused
def _descended(x: Array, pull: Array, tau: Array) -> Array:
    return x - pull * tau


@fused
def _ascended(y: Array, product: Array, before: Array, sigma: Array) -> Array:
    return y + (product * 2.0 - before) * sigma


@fused
def _moves(new: Array, old: Array, steps: Array) -> tuple[Array, Array]:
    return new - old, (new - old) / steps


class HalpernPDHG:
    """With Chambolle and Pock's step `T`, a round is `z ← (1 - λ)·((1 + γ)·T(z) - γ·z) + λ·z⁰`.

    In the `k`-th round after a restart, `λ = 1/k`.
    `point` is `T(z)`, which is the answer. `ahead` is `z`, and `anchor` is `z⁰`. The steps are
    `τ = primal_steps/weight` and `σ = dual_steps·weight`, numbers or vectors with `‖√σA√τ‖ < 1`.
    They may change at a restart. A `shadow` adds a quadratic term to `f`.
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
        shadow: Shadow | None = None,
    ) -> None:
        self.matrix, (self.primal_map, self.dual_map), self.shadow = matrix, maps, shadow
        self.primal_steps, self.dual_steps = steps
        self.weight = self.first_weight = weight
        self.restarts = Restarts()
        self.restart_at(*start)

    def run(self, rounds: int) -> None:
        if not self.rounds and self.restarts.first_error < math.inf:
            self._advance(1)
            self.restarts.first_error, rounds = self._error()[0], rounds - 1  # in the new steps
        self._advance(rounds)

    def _advance(self, rounds: int) -> None:
        matrix, transposed = self.matrix, self.matrix.T
        tau, sigma = self.primal_steps / self.weight, self.dual_steps * self.weight
        if shadow := self.shadow:
            tau = 1 / self._metric()
        for _ in range(rounds):
            point, z, anchor, share = self.point, self.ahead, self.anchor, 1 / (self.rounds + 1)
            z.x = anchored(point.x, z.x, anchor.x, share)
            z.y = anchored(point.y, z.y, anchor.y, share)
            z.product = anchored(point.product, z.product, anchor.product, share)

            pull = transposed @ z.y + self._shadows_pull(share) if shadow else transposed @ z.y
            point.x = self.primal_map(_descended(z.x, pull, tau), tau)
            point.product = matrix @ point.x
            point.y = self.dual_map(_ascended(z.y, point.product, z.product, sigma), sigma)
            if shadow:
                self._move_shadow()
            self.rounds += 1

    def _metric(self) -> Array:
        """One over the primal steps."""
        metric, shadow = self.weight / self.primal_steps, self.shadow
        return metric + shadow.bound * shadow.sigma if shadow else metric

    def _shadows_pull(self, share: float) -> Array:
        shadow: Any = self.shadow
        shadow.ahead = anchored(shadow.point, shadow.ahead, shadow.anchor, share)
        return shadow.hessian @ shadow.ahead + shadow.pull

    def _move_shadow(self) -> None:
        own: Any = self.shadow
        own.point = followed(own.ahead, own.base, self.point.x, self.ahead.x, own.sigma)

    def _squared_distances(self, other: SaddlePoint) -> tuple[Array, Array]:
        """From `point`, of `x` and of `y`, in the norms of the steps without their weight."""
        x = _moves(self.point.x, other.x, self.primal_steps)
        return dot(*x), dot(*_moves(self.point.y, other.y, self.dual_steps))

    def _error(self, *others: Array) -> list[float]:
        """`‖T(z) - z‖`, in the norm in which `T` is firmly nonexpansive; then the other numbers."""
        point, z = self.point, self.ahead
        coupling = dot(point.y - z.y, point.product - z.product)
        if self.shadow:
            coupling = coupling - self.shadow.squared_error(point.x - z.x) / 2
        primal, dual, coupling, *fetched = numbers(*self._squared_distances(z), coupling, *others)
        return [math.sqrt(abs(primal * self.weight + dual / self.weight - 2 * coupling)), *fetched]

    def is_restart_due(self, stretch: int) -> bool:
        """Ask once at each review, `stretch` rounds after the one before."""
        error, *self._squared_moves = self._error(*self._squared_distances(self.anchor))
        return self.restarts.due(error, stretch, LONGEST_SHARE)

    def take_steps(self, primal: Array, dual: Array) -> None:
        """Once a restart is due."""
        self.primal_steps, self.dual_steps = primal, dual
        self._squared_moves = numbers(*self._squared_distances(self.anchor))

    def rebalance(self, errors: tuple[float, float] = (1.0, 1.0)) -> None:
        """Once a restart is due: adapt the weight to the moves, and the primal and dual errors."""
        primal, dual = map(math.sqrt, self._squared_moves)
        weights = self.weight, self.first_weight
        self.weight = self.restarts.balanced(*weights, (primal, dual), errors, LOPSIDED)
        if self.shadow:
            self.shadow.rebalance(self.point.x - self.anchor.x, self.restarts)

    def restart(self) -> None:
        self.anchor, self.rounds = self.point.copy(), 0
        if self.shadow:
            self.shadow.restart()

    def restart_at(self, x: Array, y: Array) -> None:
        self.point = SaddlePoint(x, y, self.matrix @ x).copy()
        self.ahead = self.point.copy()  # one at a time, so that the old one's memory is free
        self.anchor, self.rounds = self.point.copy(), 0
        if self.shadow:
            self.shadow.restart_at(x)
