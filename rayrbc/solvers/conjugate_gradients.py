"""Conjugate gradients: Algorithm 9.1 of Saad, "Iterative methods for sparse linear systems"."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from rayrbc.core.arrays import Array, is_on_a_gpu, namespace
from rayrbc.core.saved import keys
from rayrbc.linalg.fused import dot, fused, numbers

Linear: TypeAlias = Callable[[Array], Array]
Axpy: TypeAlias = Callable[[Any, Array, Array], Array]

STEPS_FOR_A_WAIT = 5  # on a GPU


def unchanged(vector: Array) -> Array:
    return vector


@fused
def axpy(scale: Any, x: Array, y: Array) -> Array:
    return y + x * scale


class ConjugateGradients:
    """Solves `apply(x) = b`, from an `x` whose `residual` is `b - apply(x)`.

    With a `dot` that works along rows, each row of a stack is a system of its own.
    """

    saved = keys("x", "residual", "direction", "size")

    def __init__(
        self,
        apply: Linear,
        x: Array,
        residual: Array,
        precondition: Linear = unchanged,
        dot: Callable[[Array, Array], Any] = dot,
        axpy: Axpy = axpy,
    ) -> None:
        self.apply, self.precondition, self.dot, self.axpy = apply, precondition, dot, axpy
        self.x, self.residual, self.direction = x, residual, precondition(residual)
        self.size = dot(residual, self.direction)

    def step(self) -> Any:
        """Return the curvature along the step, which is positive for a definite system."""
        product = self.apply(self.direction)
        curvature = self.dot(self.direction, product)
        length = ratio(self.size, curvature)
        self.x = self.axpy(length, self.direction, self.x)
        self.residual = self.axpy(-length, product, self.residual)
        scaled = self.precondition(self.residual)
        self.size, before = self.dot(self.residual, scaled), self.size
        self.direction = self.axpy(ratio(self.size, before), self.direction, scaled)
        return curvature


def ratio(above: Any, below: Any) -> Any:
    """Zero where `below` is, since no step is taken where nothing is left to solve."""
    if isinstance(below, float):
        return above / below if below else 0.0
    return _ratio(above, below)


@fused
def _ratio(above: Any, below: Array) -> Array:
    xp, is_zero = namespace(below), below == 0
    return xp.where(is_zero, 0.0, above / xp.where(is_zero, 1.0, below))


class Minimum(NamedTuple):
    step: Array
    gain: float
    finished: bool


def conjugate_gradients(
    hessian: Linear,
    downhill: Array,
    is_negligible: Callable[[Array], Any],
    most_steps: int,
    precondition: Linear = unchanged,
    most_gain: float = math.inf,
) -> Minimum:
    """Minimise `step·hessian(step)/2 - downhill·step`, until the residual is negligible.

    It ends unfinished where the curvature is not positive, or once it has gained `most_gain`.
    A GPU runs a few steps ahead of these tests, if `is_negligible` leaves its answer there.
    """
    solver, gain = ConjugateGradients(hessian, 0.0 * downhill, downhill, precondition), 0.0
    ahead = STEPS_FOR_A_WAIT if is_on_a_gpu(solver.size) else 1
    for taken in range(0, most_steps, ahead):
        points, figures = [solver.x], []
        for _ in range(min(ahead, most_steps - taken)):
            is_solved, size = is_negligible(solver.residual), solver.size
            may_go_on = is_on_a_gpu(is_solved) or not is_solved
            figures += [is_solved, size, solver.step() if may_go_on else 0.0]
            points.append(solver.x)
        figures = numbers(*figures)
        for at, step in enumerate(points[:-1]):
            is_solved, size, curvature = figures[3 * at : 3 * at + 3]
            if is_solved or not curvature > 0:
                return Minimum(step, gain, bool(is_solved))
            if (gain := gain + size / curvature * size / 2) > most_gain:
                return Minimum(points[at + 1], gain, False)
    return Minimum(solver.x, gain, False)
