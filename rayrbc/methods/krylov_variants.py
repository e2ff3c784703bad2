"""The pairs of a recurrence and a preconditioner that `krylov` chooses from."""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.saved import keys
from rayrbc.core.work import spend
from rayrbc.forms.equation.linear_system import LinearSystem
from rayrbc.linalg.fused import fused, numbers
from rayrbc.linalg.stacks import inner_products
from rayrbc.solvers.conjugate_gradients import ConjugateGradients
from rayrbc.solvers.krylov import GMRES, BiCGStab

DRIFT = 2.0  # of the true residual over the recurrence's own
SHORTEST_CYCLE, LONGEST_CYCLE = 30, 150  # of GMRES
BASIS_ENTRIES = 4e6  # that a long cycle may take, or as many as the matrix has
DEAREST = 2000  # steps. Factors that cost more count as this, since a run's passes are limited.


class SymmetricCG(ConjugateGradients):
    """It often solves an indefinite system too, but is sure to converge only on a definite one."""

    saved = ConjugateGradients.saved | keys("is_definite")
    is_definite: Any = True  # as far as the steps have shown

    def step(self) -> None:
        self.is_definite = _have_one_sign(self.size, super().step()) & self.is_definite


@fused
def _have_one_sign(one: Any, other: Any) -> Any:
    return one * other > 0


Recurrence: TypeAlias = ConjugateGradients | BiCGStab | GMRES


class Variant(NamedTuple):
    recurrence: type[Recurrence]
    has_factors: bool = False  # of the diagonal blocks; else the system's cheap preconditioner
    is_scaled: bool = False  # whether it lowers the residual in units that even out the matrix
    is_normal: bool = False  # whether it solves the normal equations: any system, slowly


def variants_for(system: LinearSystem, symmetrise: bool | None, on_host: bool) -> list[Variant]:
    """In the order in which they are tried. A device would wait for each step of GMRES."""
    normal = Variant(ConjugateGradients, is_scaled=True, is_normal=True)
    if symmetrise:
        return [normal]
    first = [Variant(GMRES if on_host and not system.is_sparse else BiCGStab)]
    if system.is_symmetric:
        first = [Variant(SymmetricCG), Variant(SymmetricCG, has_factors=True)]
    general = Variant(GMRES, has_factors=True, is_scaled=True)
    return [*first, general] if symmetrise is False else [*first, general, normal]


def set_up_steps(variants: list[Variant], system: LinearSystem, is_rough: bool) -> Vector:
    steps = min(system.factor_steps(is_rough), DEAREST)
    return np.array([steps * variant.has_factors for variant in variants], float)


class Checked(NamedTuple):
    """A point with its true residual."""

    x: Array
    residual: Array  # as the recurrence sees it
    norm: float  # in the user's units
    size: float  # in those of the variant
    has_drifted: bool = False  # from the residual that the recurrence has carried along
    has_failed: bool = False


class PreconditionedSystem:
    """A system as a variant sees it."""

    def __init__(self, system: LinearSystem, variant: Variant) -> None:
        self.system, self.variant, self.transposed = system, variant, system.matrix.T
        # Over the matrix, by its incomplete factorisation.
        self._sweeps = int(
            bool(system.is_sparse) and system.device.on_host and not variant.has_factors
        )
        if variant.is_scaled:
            self.rows, self.columns = system.scales
        self.preconditioner = (
            system.factors(variant.is_scaled) if variant.has_factors else system.preconditioner
        )

    def solver_from(self, point: Checked) -> Recurrence:
        system, recurrence = self.system, self.variant.recurrence
        given = self._apply, point.x, point.residual, self._precondition
        if issubclass(recurrence, ConjugateGradients):
            return recurrence(*given, dot=system.dot, axpy=system.axpy)
        if issubclass(recurrence, BiCGStab):
            return recurrence(*given, axpy=system.axpy)
        room = int(max(BASIS_ENTRIES, system.entries) / system.dimension)
        cycle = min(max(room, SHORTEST_CYCLE), LONGEST_CYCLE, system.dimension)
        return recurrence(*given, cycle, system.device)

    def checked(self, x: Array, carried: Array = None) -> Checked:
        """`carried` is the residual that a recurrence takes `x` to have."""
        plain = self.system.rhs - self.system.matrix @ x
        scaled = plain * self.rows if self.variant.is_scaled else plain
        residual = self._from_scaled(scaled)
        carried = residual if carried is None else carried
        vectors = plain, plain, scaled, scaled, residual, residual, carried, carried
        norm, size, true, expected = map(math.sqrt, numbers(*inner_products(*vectors)))
        return Checked(x, residual, norm, size, not true <= DRIFT * expected)

    def _apply(self, x: Array) -> Array:
        product = self.system.matrix @ x
        return self._from_scaled(product * self.rows) if self.variant.is_scaled else product

    def _from_scaled(self, residual: Array) -> Array:
        return self.transposed @ (residual * self.rows) if self.variant.is_normal else residual

    def _precondition(self, residual: Array) -> Array:
        if self.variant.is_normal:
            return residual * self.columns * self.columns
        spend(self._sweeps)
        move = self.preconditioner(residual)
        return move * self.columns if self.variant.is_scaled else move
