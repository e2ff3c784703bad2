"""`newton_resolvent` for many clients at once, which seldom waits for the device.

Arrays have a row for each client. A client that has finished stands still while others go on, so
it ends where it would alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.forms.federated.compiled_newton import CG_STEPS
from rayrbc.forms.federated.resolvents import (
    FORCING,
    HALVINGS,
    NEAR_ROUNDING,
    NEWTON_STEPS,
    ROUNDING,
)

Product: TypeAlias = Callable[[Array], Array]


class Lockstep(ABC):
    """Clients whose operators are evaluated together."""

    device: Device
    are_gradients: NDArray[Any]

    @abstractmethod
    def __call__(self, points: Array) -> Array:
        """Each client's operator at its own point, in a new array."""

    @abstractmethod
    def direction(self, z: Array, root: Array, defect: Array, targets: Vector) -> Array:
        """Solve `(I + root·Jacobian·root)·d = defect`, down to residuals as long as `targets`.

        It uses up `defect`.
        """

    def resolve(
        self, points: Array, steps: Array, centre: Array, z: Array, accuracy: float
    ) -> Array:
        """As `ClientGroup.resolve`, from the guesses `z`."""
        xp, put, root = self.device.xp, self.device.put, steps**0.5

        def survey(z: Array, other: Callable[[Array], Array]) -> tuple[Array, Vector]:
            """The defects. On the host: their lengths, the distances from `centre`, and `other`."""
            defect = root * self(z) + (z - points) / root
            found = lengths(defect), lengths((z - centre) / root), other(defect)
            return defect, self.device.get(xp.concat(found, axis=1)).T

        def size_at(_: Array) -> Array:
            return lengths(points / root) + lengths(z / root)

        defect, (error, distance, size) = survey(z, size_at)
        if (outside := ~np.isfinite(error)).any():  # of a client's domain
            z = xp.where(put(outside[:, None]), centre, z)
            defect, (error, distance, _) = survey(z, size_at)
        lowest, going = error, np.ones(len(error), bool)
        for _ in range(NEWTON_STEPS):
            target = np.maximum(accuracy * distance, ROUNDING * size)
            if not (going := going & (error > target)).any():
                break
            targets = np.where(going, np.maximum(target / 2, FORCING * error), np.inf)
            direction, length = self.direction(z, root, defect, targets), 1.0 * going
            for halvings in range(HALVINGS + 1):
                placed = put(length[:, None])
                trial = z - xp.where(placed > 0, placed * root * direction, 0.0)
                defect, (error, distance, slope) = survey(trial, partial(dots, direction))
                failed = (length > 0) & ~(error <= (1 - length / 2) * lowest)
                stuck = failed & ((lowest <= NEAR_ROUNDING * size) | (halvings == HALVINGS - 1))
                shorter = failed & ~(self.are_gradients & (slope >= 0))  # else still downhill
                going &= ~stuck
                length = np.where(stuck, 0.0, np.where(shorter, length / 2, length))
                if not (shorter & ~stuck).any():
                    break
            z, lowest = xp.where(put(going[:, None]), trial, z), np.minimum(lowest, error)
            del trial, direction  # the next solve needs their room
        return z


def conjugate_gradients(times: Product, residual: Array, targets: Vector, device: Device) -> Array:
    """For symmetric systems. It uses up `residual`."""
    xp, enough = device.xp, device.put(targets[:, None] ** 2)
    solution, square = xp.zeros_like(residual), dots(residual, residual)
    search = xp.where(going := square > enough, residual, 0.0)
    for step in range(1, CG_STEPS + 1):
        image = times(search)
        length = ratio(square, dots(search, image), going)
        solution += length * search
        residual -= length * image
        del image
        before, square = square, dots(residual, residual)
        going = going & (square > enough)
        if are_done(step, going):
            break
        search *= ratio(square, before, going)
        search += xp.where(going, residual, 0.0)
    return solution


def are_done(step: int, going: Array) -> bool:
    """Asked of the device only at powers of two, since each answer empties its queue."""
    return step >= 2 and step.bit_count() == 1 and not namespace(going).any(going)


def ratio(numerator: Array, denominator: Array, going: Array) -> Array:
    """Zero for the clients that have finished."""
    xp = namespace(going)
    return xp.where(going, numerator / xp.where(going, denominator, 1.0), 0.0)


def dots(first: Array, second: Array) -> Array:
    """A column, with one for each client."""
    return namespace(first).sum(first * second, axis=1, keepdims=True)


def lengths(rows: Array) -> Array:
    return namespace(rows).sqrt(dots(rows, rows))
