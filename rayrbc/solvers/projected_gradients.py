"""Nonlinear conjugate gradients over `x ≥ 0`, for an objective of `x` and `Ax`.

A step takes two products with the matrix, and never raises the objective. Its lengths and its
decisions stay on the device.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from rayrbc.core.arrays import Array, like, namespace
from rayrbc.core.saved import keys
from rayrbc.linalg.fused import dot, fused
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.solvers.conjugate_gradients import axpy

OVERSHOOT = 1.5  # a move is this much longer than the best one is expected to be
MOST_FALL = 0.9  # of an entry in one step; else one faint count, left dark, would block the move
LOOKS = 2  # along a move, at most; if they settle nothing, the next move has another reach
FLAT = 0.5  # of the slope at the start of a move; a point with less needs no further look


class SmoothObjective(Protocol):
    """`means` stands for `Ax + offset`, and `change` for `A·move`."""

    floor: Array  # an entry of `x` that is small beside the usual ones; or one for each
    apply: Callable[[Array], Array]

    def means(self, x: Array) -> Array: ...

    def derivatives(self, x: Array, means: Array) -> tuple[Array, Array]:
        """The gradient, and a diagonal preconditioner."""

    def line(
        self, x: Array, means: Array, move: Array, change: Array
    ) -> Callable[[Array], tuple[Array, Array]]:
        """The first and second derivative at a length along `move`."""


class ProjectedGradients:
    """The point `x` and its `means`, with what the next step needs of the last one."""

    saved = keys("x", "means", "direction", "last_gradient", "scalars")

    def __init__(self, objective: SmoothObjective, start: Array) -> None:
        self.objective, self.xp = objective, namespace(start)
        self.x, self.means = start, objective.means(start)
        self.direction, self.last_gradient = self.xp.zeros_like(start), self.xp.zeros_like(start)
        self.last_fall, self.reach = like(0.0, start), like(1.0, start)
        low, high, length = (like(end, start) for end in (0.0, math.inf, 1 / OVERSHOOT))
        self._new_search = low, high, length, high < low
        self._derivatives: tuple[Array, Array] | None = None

    @property
    def scalars(self) -> Array:
        return self.xp.stack([self.last_fall, self.reach])

    @scalars.setter
    def scalars(self, values: Array) -> None:
        self.last_fall, self.reach = values[0], values[1]
        self._derivatives = None

    def derivatives(self) -> tuple[Array, Array]:
        if self._derivatives is None:
            self._derivatives = self.objective.derivatives(self.x, self.means)
        return self._derivatives

    def refresh(self) -> None:
        """Shed the rounding errors that the steps gather in `means`."""
        self.means, self._derivatives = self.objective.means(self.x), None

    def step(self, looks: int = LOOKS) -> None:
        with np.errstate(all="ignore"):
            move, slope = self._move()
            change = self.objective.apply(move)
            along, search = self.objective.line(self.x, self.means, move, change), self._new_search
            for _ in range(looks):
                search = _narrowed(slope, *along(search[2]), *search)
                if self._is_known(search[3]):
                    break
            length, reach, self.last_fall = _outcome(slope, self.reach, self.last_fall, *search)
            self.x, self.direction = _moved(self.x, move, length, self.reach)
            self.means, self.reach = axpy(length, change, self.means), reach

    def _move(self) -> tuple[Array, Array]:
        """Polak and Ribière's direction, cut off above zero, and the slope along it."""
        (gradient, curvatures), self._derivatives, reach = self.derivatives(), None, self.reach
        room, plain = _plain_move(self.x, gradient, curvatures, reach, self.objective.floor)
        fall = dot(plain, gradient)
        memory = _memory(fall, dot(plain, self.last_gradient), self.last_fall)
        self.last_fall, self.last_gradient = fall, gradient
        move = _conjugate_move(plain, self.direction, room, memory, reach)
        is_steep, slope = _steeper(dot(gradient, move), fall, reach)
        return (move if self._is_known(is_steep) else _either(is_steep, move, plain, reach)), slope

    def _is_known(self, truth: Array) -> bool:
        """It spares work that changes nothing. A device would take longer to tell."""
        return self.xp is np and bool(truth)


@fused
def _plain_move(
    x: Array, gradient: Array, curvatures: Array, reach: Array, floor: Array
) -> tuple[Array, Array]:
    """How far each entry may fall, and the scaled gradient within that."""
    xp = namespace(x)
    room = xp.minimum(MOST_FALL * x + 1e-10 * floor, x)
    return room, xp.minimum(gradient / (curvatures + LEAST_CONSTANT), room / reach)


@fused
def _memory(fall: Array, shared: Array, last_fall: Array) -> Array:
    return namespace(fall).where(
        (last_fall > 0) & (fall > shared), (fall - shared) / last_fall, 0.0
    )


@fused
def _conjugate_move(plain: Array, last: Array, room: Array, memory: Array, reach: Array) -> Array:
    return namespace(plain).maximum(reach * (memory * last - plain), -room)


@fused
def _steeper(slope: Array, fall: Array, reach: Array) -> tuple[Array, Array]:
    """Whether the conjugate move is steep enough, and its slope or else the plain one's."""
    is_steep = slope < -0.1 * reach * fall
    return is_steep, namespace(slope).where(is_steep, slope, -reach * fall)


@fused
def _either(is_steep: Array, move: Array, plain: Array, reach: Array) -> Array:
    return namespace(move).where(is_steep, move, -reach * plain)


@fused
def _narrowed(
    first: Array, slope: Array, bend: Array, low: Array, high: Array, length: Array, is_done: Array
) -> tuple[Array, Array, Array, Array]:
    """A search after a look at `length`, which becomes the next to look at, or the best one.

    Slopes decide, since values differ only by rounding at last. `first` is the one at the start.
    """
    xp = namespace(slope)
    newton = xp.where(bend > 0, length - slope / bend, math.inf)
    low, high = xp.where(slope < 0, length, low), xp.where(slope < 0, high, length)
    # Close to a mean of zero, the slope may leap between two looks.
    is_flat = (abs(slope) <= -FLAT * first) & (low <= newton) & (newton <= xp.minimum(high, 0.95))
    takes_newton = is_flat | (low == 1)
    takes_low = (low > 0) & (high < math.inf) & ((slope >= FLAT * first) | (1.5 * low >= high))
    ahead = xp.minimum(xp.where((low < newton) & (newton < high), newton, (low + high) / 2), 1.0)
    ahead = xp.where(takes_newton, newton, xp.where(takes_low, low, ahead))
    return low, high, xp.where(is_done, length, ahead), is_done | takes_newton | takes_low


@fused
def _outcome(
    first: Array, reach: Array, fall: Array, low: Array, high: Array, best: Array, is_done: Array
) -> tuple[Array, Array, Array]:
    """The length to go, the next reach, and the fall to remember. It descends up to `low`."""
    xp, descends = namespace(best), (first < 0) & (best > 0)
    length = xp.where(descends, xp.where(is_done, xp.minimum(best, 1.0), low), 0.0)
    reach = xp.where(descends, reach * xp.minimum(OVERSHOOT * best, 3.0), 1.0)
    return length, reach, xp.where(length > 0, fall, 0.0)


@fused
def _moved(x: Array, move: Array, length: Array, reach: Array) -> tuple[Array, Array]:
    """The new point, and the direction. A move that is not taken need not be finite."""
    xp = namespace(x)
    return xp.where(length > 0, xp.maximum(x + length * move, 0.0), x), move / reach
