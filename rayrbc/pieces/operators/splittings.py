"""Residuals whose zeros solve `0 ∈ Gx + Tx`, where `T` is given by its proximal map `J`."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.core.errors import InputError, check_positive
from rayrbc.linalg.fused import fused
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator, evaluator, join, pick
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.operators.probes import Probe
from rayrbc.pieces.prox import Prox, as_prox, image, projection

ProxLike: TypeAlias = Prox | Callable[[Array, float], Array] | None


class Tuning(NamedTuple):
    """A splitting's step, and the constants that its residual then has."""

    step: float
    cocoercivity: float
    lipschitz: float


class Splitting(Operator):
    """A residual of `operator` and `prox`. `step` is the papers' `λ` or `β`, and is automatic.

    A function is not evaluated until the step is needed, since a run tunes it at its own start.
    """

    defined_by: tuple[str, ...] = ("operator", "prox", "_given_step")

    needs_all_rows = False  # whether any block needs the whole of `G(x)`
    second: Prox | None = None  # the map of a third operator
    _is_symmetric = False  # `G`, as a positive semidefinite matrix

    def __init__(self, operator: Operator, prox: ProxLike, step: float | None = None) -> None:
        if step is not None:
            check_positive("The splitting's step", step)
        self.operator, self.dimension = operator, operator.dimension
        self.prox, self._given_step = as_prox(prox, operator.dimension), step
        if isinstance(operator, Affine):
            inner = self.constants_at(self.origin)
            self.tuning, self._is_symmetric = self.tuned_to(inner), inner.is_symmetric

    @property
    def origin(self) -> Vector:
        """A cold start that meets the constraints."""
        return np.asarray(image(self.prox, np.zeros(self.dimension), 1.0), float)

    @property
    def forward(self) -> Operator:
        """`G`."""
        return self.operator

    @cached_property
    def tuning(self) -> Tuning:
        return self.tuned_to(self.constants_at(self.origin))

    step = property(lambda self: self.tuning.step)
    cocoercivity = property(lambda self: self.tuning.cocoercivity)
    lipschitz = property(lambda self: self.tuning.lipschitz)

    def constants_at(self, x: Vector) -> Constants:
        """Those of `G`, near a point that meets the constraints."""
        return constants_of(self.forward, x, self.prox)

    def tuned_to(self, inner: Constants) -> Tuning:
        """For these constants of `G`. This holds for residuals with one forward step."""
        if not inner.is_cocoercive:
            raise InputError(
                f"{type(self).__name__} needs a co-coercive operator, and this one is not. "
                "Use ForwardBackwardForward or DouglasRachford."
            )
        step = self._given_step or inner.cocoercivity
        if step >= 4 * inner.cocoercivity:
            raise InputError(f"The splitting's step must be below {4 * inner.cocoercivity:g}.")
        cocoercivity = step * (1 - step / (4 * inner.cocoercivity))
        return Tuning(step, cocoercivity, 1 / cocoercivity)

    @property
    def can_be_retuned(self) -> bool:
        return self._given_step is None

    def replaced(self, **changes: object) -> Self:
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    @property
    def by_block(self) -> bool:
        return self.operator.by_block

    def block(self, x: Array, rows: slice) -> Array:
        return self.blocks(x, [rows])

    def __call__(self, x: Array) -> Array:
        return self.blocks(x, [slice(0, self.dimension)])

    def objective(self, x: Array) -> float | None:
        smooth = self.operator.objective(x * 1.0)
        penalties = (prox.value(x * 1.0) for prox in (self.prox, self.second) if prox)
        return None if smooth is None else smooth + sum(penalties)

    def restrict(self, rows: slice) -> Self:
        return self if self.needs_all_rows else self.replaced(operator=self.operator.restrict(rows))

    def load(self, device: Device) -> Self:
        return self.replaced(operator=self.operator.load(device))

    def recover(self, point: Array, rows: slice) -> Array:
        return self._backward(point)[rows]

    def lift(self, x: Vector) -> Vector:
        lifted: Vector = x - self.step * evaluator(self.forward)(x)
        return lifted

    def _backward(self, x: Array) -> Array:
        return image(self.prox, x, self.step)


def forward_of(operator: Operator) -> Operator:
    """`G`, whether or not it is inside a residual."""
    return operator.forward if isinstance(operator, Splitting) else operator


class ForwardFirst(Splitting):
    """A residual in the user's own variables, which begins with `J(x - λGx)`."""

    needs_all_rows = True

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        return self.given_forward(x, self._forward(x, slice(0, self.dimension)), slices)

    def given_forward(self, x: Array, forward: Array, slices: Sequence[slice]) -> Array:
        """The slices of the residual, when `forward = G(x)` is known."""
        return pick(x - self._landing(x, forward), slices) / self.step

    def recover(self, point: Array, rows: slice) -> Array:
        return self._landing(point, self._forward(point, slice(0, self.dimension)))[rows]

    def lift(self, x: Vector) -> Vector:
        return x

    def _landing(self, x: Array, forward: Array) -> Array:
        return self._backward(x - self.step * forward)

    def _forward(self, x: Array, rows: slice) -> Array:
        """The iterate strays outside the constraints, where `G` need not be defined."""
        values, xp = self.operator.blocks(x, [rows]), namespace(x)
        if self.operator._is_defined_everywhere or xp.all(xp.isfinite(values)):
            return values
        return self.operator.blocks(projection(self.prox)(x), [rows])


class ForwardBackward(ForwardFirst):
    """The forward-backward residual `(x - J(x - λGx))/λ`, for a co-coercive `G`.

    It is `λ(1 - λ/4β)`-co-coercive, and a run returns `J(x - λGx)`. The iterates may violate
    the constraints. If `G` is not finite at such an iterate, it is evaluated at the nearest
    feasible point instead. If the map couples coordinates, as a `Simplex` does, every worker holds
    the whole operator.

    Args:
        operator: `G`, which must be co-coercive.
        prox: `J`, a map from `rayrbc.prox` or a function of `(x, step)`.
        step: `λ`, which must be below `4β`. A step that you give stays fixed. The default is `β`,
            which is estimated again if `G` is a function and progress is slow.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Affine, ForwardBackward
        >>> G = Affine([[2.0, 1.0], [1.0, 3.0]], [-2.0, 1.0])
        >>> residual = ForwardBackward(G, rayrbc.prox.NonNegative())
        >>> rayrbc.solve(rayrbc.problems.Equation(residual), tol=1e-5).x.round(2)
        array([1., 0.])
    """

    def __init__(self, operator: Operator, prox: ProxLike, step: float | None = None) -> None:
        super().__init__(operator, prox, step)
        self.needs_all_rows = self.prox.coordinatewise(self.dimension) is None

    @property
    def has_an_energy(self) -> bool:
        """Whether its zeros minimise a convex function that is quadratic piece by piece."""
        return self._is_symmetric and not self.needs_all_rows

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        if self.needs_all_rows or not self.operator.by_block:
            return super().blocks(x, slices)
        return join([(x[rows] - self.recover(x, rows)) / self.step for rows in slices])

    def recover(self, point: Array, rows: slice) -> Array:
        prox = self.prox.restrict(rows, self.dimension)
        if self.needs_all_rows or prox is None:
            return super().recover(point, rows)
        return image(prox, point[rows] - self.step * self._forward(point, rows), self.step)


class ForwardBackwardForward(ForwardFirst):
    """Tseng's residual `x - z - λ(Gx - Gz)` with `z = J(x - λGx)`, for any Lipschitz `G`.

    It is `(1 + λL)(2 + λL)`-Lipschitz and, for a monotone `G`, meets the weak Minty condition. It
    is not co-coercive, so it needs a method such as `OG`. A run returns `z`. The iterates may
    violate the constraints, as under `ForwardBackward`. Every worker holds the whole operator.

    Args:
        operator: `G`, which must be Lipschitz.
        prox: `J`, a map from `rayrbc.prox` or a function of `(x, step)`.
        step: `λ`, which should be below `1/L`. A step that you give stays fixed. The default is
            `1/(2L)`, where `L` is estimated again if `G` is a function and progress is slow.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Affine, ForwardBackwardForward
        >>> G = Affine([[2.0, 1.0], [1.0, 3.0]], [-2.0, 1.0])
        >>> residual = ForwardBackwardForward(G, rayrbc.prox.NonNegative())
        >>> rayrbc.solve(rayrbc.problems.Equation(residual), tol=1e-5).x.round(2)
        array([1., 0.])
    """

    def constants_at(self, x: Vector) -> Constants:
        """The iterates leave a flat set such as a simplex, so the slope across it counts too."""
        if not isinstance(self.operator, Affine) and not self.prox.coordinatewise(self.dimension):
            with suppress(InputError), np.errstate(all="ignore"):
                across = Probe.near(evaluator(self.operator), x)
                return constants_of(self.operator, x, self.prox, across)
        return super().constants_at(x)

    def tuned_to(self, inner: Constants) -> Tuning:
        step = self._given_step or 0.5 / inner.lipschitz
        return Tuning(step, 0.0, (1 + step * inner.lipschitz) * (2 + step * inner.lipschitz))

    def given_forward(self, x: Array, forward: Array, slices: Sequence[slice]) -> Array:
        landing = self._landing(x, forward)
        there, own = self.operator.blocks(landing, slices), partial(pick, slices=slices)
        return _corrected_move(own(x), own(landing), own(forward), there, self.step)


@fused
def _corrected_move(x: Array, z: Array, at_x: Array, at_z: Array, step: float) -> Array:
    return x - z + step * (at_z - at_x)


class BackwardForward(Splitting):
    """The backward-forward residual `G(Jy) + (y - Jy)/λ`, for a co-coercive `G`.

    It is `λ(1 - λ/4β)`-co-coercive, and a run returns `x = Jy`. It evaluates `G` only at points
    that meet the constraints.

    Args:
        operator: `G`, which must be co-coercive.
        prox: `J`, a map from `rayrbc.prox` or a function of `(x, step)`.
        step: `λ`, which must be below `4β`. A step that you give stays fixed. The default is `β`,
            which is estimated again if `G` is a function and progress is slow.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Affine, BackwardForward
        >>> G = Affine([[2.0, 1.0], [1.0, 3.0]], [-2.0, 1.0])
        >>> residual = BackwardForward(G, rayrbc.prox.NonNegative())
        >>> rayrbc.solve(rayrbc.problems.Equation(residual), tol=1e-5).x.round(2)
        array([1., 0.])
    """

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        inside = self._backward(x)
        return self.operator.blocks(inside, slices) + pick(x - inside, slices) / self.step


class DouglasRachford(Splitting):
    """The Douglas-Rachford residual `(Ju - R(2Ju - u))/λ`, where `R` is the resolvent `(I + λG)⁻¹`.

    It is `λ`-co-coercive for any monotone `G`, and a run returns `x = Ju`. A dense matrix is
    inverted once. A sparse one is factorised, which needs `engine.device=cpu`.

    Args:
        operator: `G`, which must be monotone. It is `Affine`, or defines `Operator.resolvent`.
        prox: `J`, a map from `rayrbc.prox` or a function of `(x, step)`.
        step: `λ`, which stays fixed. The default is `4/L`.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Affine, DouglasRachford
        >>> G = Affine([[2.0, 1.0], [1.0, 3.0]], [-2.0, 1.0])
        >>> residual = DouglasRachford(G, rayrbc.prox.NonNegative())
        >>> rayrbc.solve(rayrbc.problems.Equation(residual), tol=1e-5).x.round(2)
        array([1., 0.])
    """

    defined_by = ("_original", "prox", "_given_step")

    def __init__(self, operator: Operator, prox: ProxLike, step: float | None = None) -> None:
        self._original = operator
        super().__init__(operator, prox, step)
        self.operator = operator.resolvent(self.step)

    @property
    def forward(self) -> Operator:
        return self._original

    @property
    def can_be_retuned(self) -> bool:
        return False  # the resolvent is made for one step

    def tuned_to(self, inner: Constants) -> Tuning:
        if not inner.is_monotone:
            raise InputError(
                "DouglasRachford needs a monotone operator, and this one is not. "
                "Use ForwardBackwardForward."
            )
        step = self._given_step or 4 / inner.lipschitz
        return Tuning(step, step, 1 / step)

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        inside = self._backward(x)
        return (pick(inside, slices) - self.operator.blocks(2 * inside - x, slices)) / self.step

    def restrict(self, rows: slice) -> Self:
        return super().restrict(rows).replaced(_original=self._original.restrict(rows))

    def load(self, device: Device) -> Self:
        return super().load(device).replaced(_original=self._original.load(device))


class ThreeOperator(Splitting):
    """Davis and Yin's residual `(Ju - K(2Ju - u - λG(Ju)))/λ`, for an equation with two maps.

    It solves `0 ∈ Gx + Tx + Sx`, where `K` is the proximal map of `S`. It is
    `λ(1 - λ/4β)`-co-coercive, and a run returns `x = Ju`. Every worker holds the whole operator.

    Args:
        operator: `G`, which must be co-coercive.
        prox: `J`, a map from `rayrbc.prox` or a function of `(x, step)`.
        second: `K`, of the same kinds.
        step: `λ`, which must be below `4β`. A step that you give stays fixed. The default is `β`,
            which is estimated again if `G` is a function and progress is slow.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Function, ThreeOperator
        >>> from rayrbc.prox import L1, NonNegative
        >>> residual = ThreeOperator(Function(lambda x: x - [3, -3], 2), NonNegative(), L1(1.0))
        >>> rayrbc.solve(rayrbc.problems.Equation(residual)).x.round(4)
        array([2., 0.])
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
        inside = self._backward(x)
        reflected = 2 * inside - x - self.step * evaluator(self.operator)(inside)
        other = image(self.second, reflected, self.step)
        return pick(inside - other, slices) / self.step

    def lift(self, x: Vector) -> Vector:
        return x  # the exact point would need the share of each map in `-Gx`
