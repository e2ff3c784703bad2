"""Residuals whose zeros solve `0 ∈ Gx + Tx`, where `T` is given by its proximal map `J`."""

import copy
from collections.abc import Callable, Sequence
from typing import Self, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.pieces.operators.base import Operator, join, pick
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.prox import Prox, as_prox

ProxLike: TypeAlias = Prox | Callable[[Array, float], Array] | None


class Splitting(Operator):
    """A residual of `operator` and `prox`. `step` is the papers' `λ` or `β`, and is automatic."""

    defined_by: tuple[str, ...] = ("operator", "prox", "_given_step")

    needs_all_rows = False  # whether any block needs the whole of `G(x)`

    def __init__(self, operator: Operator, prox: ProxLike, step: float | None = None) -> None:
        if step is not None:
            check_positive("The splitting's step", step)
        self.operator, self.dimension = operator, operator.dimension
        self.prox, self._given_step = as_prox(prox, operator.dimension), step
        self._settle(step, constants_of(operator, self.origin, self.prox))

    @property
    def origin(self) -> Vector:
        """A cold start that meets the constraints."""
        return np.asarray(self.prox(np.zeros(self.dimension), 1.0), float)

    def _settle(self, step: float | None, inner: Constants) -> None:
        """Set the step and the residual's constants. These hold for one forward step."""
        if not inner.is_cocoercive:
            raise InputError(
                f"{type(self).__name__} needs a co-coercive operator, and this one is not. "
                "Use ForwardBackwardForward or DouglasRachford."
            )
        self.step = step or inner.cocoercivity
        if self.step >= 4 * inner.cocoercivity:
            raise InputError(f"The splitting's step must be below {4 * inner.cocoercivity:g}.")
        self.cocoercivity = self.step * (1 - self.step / (4 * inner.cocoercivity))
        self.lipschitz = 1 / self.cocoercivity

    @property
    def by_block(self) -> bool:
        return self.operator.by_block

    def block(self, x: Array, rows: slice) -> Array:
        return self.blocks(x, [rows])

    def __call__(self, x: Array) -> Array:
        return self.blocks(x, [slice(0, self.dimension)])

    def objective(self, x: Array) -> float | None:
        smooth = self.operator.objective(x)
        return None if smooth is None else smooth + self.prox.value(x)

    def restrict(self, rows: slice) -> Self:
        return self if self.needs_all_rows else self._around(self.operator.restrict(rows))

    def load(self, device: Device) -> Self:
        return self._around(self.operator.load(device))

    def recover(self, point: Array, rows: slice) -> Array:
        return self.prox(point, self.step)[rows]

    def lift(self, x: Vector) -> Vector:
        return x - self.step * self.operator(x)

    def _around(self, operator: Operator) -> Self:
        changed = copy.copy(self)
        changed.operator = operator
        return changed


class ForwardFirst(Splitting):
    """A residual in the user's own variables, which begins with `J(x - λGx)`."""

    needs_all_rows = True

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        forward = self.operator.blocks(x, [slice(0, self.dimension)])
        return self.given_forward(x, forward * 1.0, slices)  # the user may reuse the array

    def given_forward(self, x: Array, forward: Array, slices: Sequence[slice]) -> Array:
        """The slices of the residual, when `forward = G(x)` is known."""
        return pick(x - self._landing(x, forward), slices) / self.step

    def recover(self, point: Array, rows: slice) -> Array:
        return self._landing(point, self.operator(point))[rows]

    def lift(self, x: Vector) -> Vector:
        return x

    def _landing(self, x: Array, forward: Array) -> Array:
        return self.prox(x - self.step * forward, self.step)


class ForwardBackward(ForwardFirst):
    """`(x - J(x - λGx))/λ`, which is `λ(1 - λ/4β)`-co-coercive if `G` is `β`-co-coercive."""

    def __init__(self, operator: Operator, prox: ProxLike, step: float | None = None) -> None:
        super().__init__(operator, prox, step)
        self.needs_all_rows = self.prox.coordinatewise(self.dimension) is None

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        if self.needs_all_rows or not self.operator.by_block:
            return super().blocks(x, slices)
        return join([(x[rows] - self.recover(x, rows)) / self.step for rows in slices])

    def recover(self, point: Array, rows: slice) -> Array:
        prox = self.prox.restrict(rows, self.dimension)
        if self.needs_all_rows or prox is None:
            return super().recover(point, rows)
        return prox(point[rows] - self.step * self.operator.block(point, rows), self.step)


class ForwardBackwardForward(ForwardFirst):
    """Tseng's `x - z - λ(Gx - Gz)` with `z = J(x - λGx)`, for any Lipschitz `G` and `λ < 1/L`.

    It is `(1 + λL)(2 + λL)`-Lipschitz and monotone towards its zeros, but not co-coercive.
    """

    def _settle(self, step: float | None, inner: Constants) -> None:
        self.step = step or 0.5 / inner.lipschitz
        self.lipschitz = (1 + self.step * inner.lipschitz) * (2 + self.step * inner.lipschitz)
        self.cocoercivity = 0.0

    def given_forward(self, x: Array, forward: Array, slices: Sequence[slice]) -> Array:
        landing = self._landing(x, forward)
        correction = self.operator.blocks(landing, slices) - pick(forward, slices)
        return pick(x - landing, slices) + self.step * correction


class BackwardForward(Splitting):
    """`G(Jy) + (y - Jy)/λ`, with `x = Jy` and the constant of `ForwardBackward`."""

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        inside = self.prox(x, self.step)
        return self.operator.blocks(inside, slices) + pick(x - inside, slices) / self.step


class DouglasRachford(Splitting):
    """`(Ju - J_G(2Ju - u))/β`, with `x = Ju`. It is `β`-co-coercive for any monotone `G`."""

    defined_by = ("_original", "prox", "_given_step")

    def _settle(self, step: float | None, inner: Constants) -> None:
        if not inner.is_monotone:
            raise InputError(
                "DouglasRachford needs a monotone operator, and this one is not. "
                "Use ForwardBackwardForward."
            )
        self.step = self.cocoercivity = step or 4 / inner.lipschitz
        self.lipschitz = 1 / self.step
        self._original, self.operator = self.operator, self.operator.resolvent(self.step)

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        inside = self.prox(x, self.step)
        return (pick(inside, slices) - self.operator.blocks(2 * inside - x, slices)) / self.step

    def lift(self, x: Vector) -> Vector:
        return x - self.step * self._original(x)

    def _around(self, operator: Operator) -> Self:
        changed = super()._around(operator)
        changed._original = operator  # a worker never lifts, and must not hold the whole of `G`
        return changed


class ThreeOperator(Splitting):
    """Davis and Yin's `(Ju - K(2Ju - u - λG(Ju)))/λ`, for `0 ∈ Gx + Tx + Sx`, with `x = Ju`.

    `K` is `second`, the proximal map of `S`. The constant is that of `ForwardBackward`.
    """

    defined_by = ("operator", "prox", "second", "_given_step")

    needs_all_rows = True

    def __init__(
        self, operator: Operator, prox: ProxLike, second: ProxLike, step: float | None = None
    ) -> None:
        super().__init__(operator, prox, step)
        self.second = as_prox(second, self.dimension)

    @property
    def by_block(self) -> bool:
        return False

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        inside = self.prox(x, self.step)
        other = self.second(2 * inside - x - self.step * self.operator(inside), self.step)
        return pick(inside - other, slices) / self.step

    def lift(self, x: Vector) -> Vector:
        return x  # the exact point would need the share of each map in `-Gx`

    def objective(self, x: Array) -> float | None:
        partial = super().objective(x)
        return None if partial is None else partial + self.second.value(x)
