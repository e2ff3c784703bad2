"""Losses: the smooth part `f` of `f(Ax) + r(x)`."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, as_vector, namespace, sized
from rayrbc.core.errors import InputError
from rayrbc.linalg.elementary import exp_of, log1p_of
from rayrbc.pieces.divergences import Euclidean, Kernel

NEARLY_ALL, NEGLIGIBLE = 1 - 1e-6, 1e-12


class Loss(ABC):
    """A smooth function of `z = Ax`. Your own needs `value`, `gradient` and `smoothness`.

    `gradient` also runs on a worker's device, and attributes that are NumPy arrays move there.
    """

    smoothness: float = math.inf  # a Lipschitz constant of the gradient
    kernel: Kernel = Euclidean()  # the one that this loss is smooth relative to
    length: int | None = None  # of `z`, if it is fixed
    offset: Vector | float = 0.0  # `z` is `Ax + offset`

    @abstractmethod
    def value(self, z: Vector) -> float:
        """`f(z)`."""

    @abstractmethod
    def gradient(self, z: Array) -> Array:
        """The gradient of `f` at `z`."""

    def curvature(self, z: Array) -> Array:
        """The second derivative in each entry. The exact one makes for faster runs."""
        return namespace(z).full_like(z, self.smoothness)

    def along(self, z: Vector, change: Vector) -> tuple[float, float]:
        """The first and second derivative in the direction `change`."""
        return float(self.gradient(z) @ change), float((self.curvature(z) * change) @ change)

    def on_threads(self, threads: int) -> Self:
        """The same loss, which may use so many threads."""
        return self

    def placed(self, rows: slice, device: Device) -> Self:
        """A copy for some of the rows, with its arrays on a device."""
        moved = copy.copy(self)
        for name, held in vars(self).items():
            if isinstance(held, np.ndarray) and held.ndim:
                setattr(moved, name, device.put(held[rows]))
        return moved


class UsersLoss(Loss):
    """Stands between a run and a user's loss, which may change, keep or reuse any array."""

    def __init__(self, loss: Loss) -> None:
        self.loss, self.smoothness, self.offset = loss, loss.smoothness, loss.offset
        self.kernel, self.length = loss.kernel, loss.length

    def value(self, z: Vector) -> float:
        if np.ndim(value := self.loss.value(z.copy())) or value is None:
            raise InputError(f"{type(self.loss).__name__}.value must return one number.")
        return float(value)

    def gradient(self, z: Array) -> Array:
        return self._own("gradient", z)

    def curvature(self, z: Array) -> Array:
        """Kept within what `smoothness` allows, and from zero: Newton steps divide by it."""
        return namespace(z).clip(
            self._own("curvature", z), 1e-14 * self.smoothness, self.smoothness
        )

    def placed(self, rows: slice, device: Device) -> Self:
        return type(self)(self.loss.placed(rows, device))

    def _own(self, name: str, z: Array) -> Array:
        xp, source = namespace(z), f"{type(self.loss).__name__}.{name}"
        values = sized(getattr(self.loss, name)(z + 0.0), z.shape[0], source)
        return xp.asarray(values, dtype=xp.float64, copy=True)


class DualLoss(Loss):
    """A non-negative convex loss with a known conjugate, and so with a duality gap."""

    defined_by: tuple[str, ...] = ("targets",)

    targets: Vector
    anchor: Vector | None = None  # a strictly feasible dual point, if zero is not one
    resolution = 0.0  # the least value at the start that residuals are taken relative to

    @abstractmethod
    def dual_gap(self, z: Vector, share: float) -> float:
        """`f(z) + f*(u) - u·z` at `u = share·∇f(z) + (1 - share)·anchor`."""


class LeastSquares(DualLoss):
    """`mean((z - targets)²)/2`."""

    def __init__(self, targets: Any) -> None:
        self.targets = as_vector("targets", targets)
        self.length = self.targets.size
        self.smoothness = 1 / max(self.length, 1)
        self.resolution = 1e-14 * self.value(np.zeros(self.length))

    def value(self, z: Vector) -> float:
        errors = z - self.targets
        return self.smoothness / 2 * float(errors @ errors)

    def gradient(self, z: Array) -> Array:
        return (z - self.targets) * self.smoothness

    def dual_gap(self, z: Vector, share: float) -> float:
        return (1 - share) ** 2 * self.value(z)


class Logistic(DualLoss):
    """`mean(log(1 + exp(-labels·z)))`, for labels of ±1."""

    def __init__(self, labels: Any) -> None:
        self.targets = as_vector("labels", labels)
        if (stray := np.flatnonzero(np.abs(self.targets) != 1)).size:
            at = stray[0]
            raise InputError(f"labels must be ±1, but row {at + 1} has {self.targets[at]:g}.")
        self.length = self.targets.size
        self.weight = 1 / max(self.length, 1)
        self.smoothness = self.weight / 4

    def value(self, z: Vector) -> float:
        return self.weight * float(self._each(z).sum())

    def gradient(self, z: Array) -> Array:
        return self.targets * self._error_chance(z) * -self.weight

    def curvature(self, z: Array) -> Array:
        xp = namespace(z)
        odds = exp_of(-xp.abs(z))
        return odds / (1 + odds) ** 2 * self.weight

    def dual_gap(self, z: Vector, share: float) -> float:
        if share > NEARLY_ALL:  # a bound by χ², which is cheaper, and does not cancel
            bound = (1 - share) ** 2 * self.weight * float(exp_of(-self.targets * z).sum())
            if bound < NEGLIGIBLE:
                return bound
        chance = share * self._error_chance(z)
        rest = (1 - chance) @ (log1p_of(-chance) + self._each(z))
        return self.weight * float(chance.sum() * math.log(share) + rest)

    def outruns_model(self, z: Vector, change: Vector) -> Any:
        """The well-fitted rows that `change` takes beyond where a quadratic describes them."""
        return (self.targets * z > 0) & (self.targets * change > 0.5)

    def value_of(self, z: Vector, rows: Any) -> float:
        return self.weight * float(self._each(z)[rows].sum())

    def _each(self, z: Vector) -> Vector:
        return log1p_of(exp_of(-np.abs(z))) - np.minimum(self.targets * z, 0)

    def _error_chance(self, z: Array) -> Array:
        return 1 / (1 + exp_of(self.targets * z))
