"""What a loss is, and how a user's own is called safely."""

import copy
import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace, sized
from rayrbc.core.errors import InputError
from rayrbc.pieces.divergences import Euclidean, Kernel


class Loss(ABC):
    """The base class of a smooth, convex function of `z = Ax`, for use in a `Composite`.

    A subclass defines `value`, `gradient` and `smoothness`, and may define `curvature`. Its methods
    get copies of `z`, and what they return is copied. `gradient` also runs on a worker's GPU, to
    which attributes that are NumPy arrays are moved. A loss must be repeatable: if its answers at
    one point differ by more than 1e-6 of their size, no run ends as `converged`.

    Attributes:
        smoothness: A Lipschitz constant of the gradient, which bounds the second derivative.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, Loss
        >>> class LogCosh(Loss):
        ...     smoothness = 1.0
        ...
        ...     def value(self, z):
        ...         return np.log(np.cosh(z - 2)).sum()
        ...
        ...     def gradient(self, z):
        ...         return np.tanh(z - 2)
        >>> rayrbc.solve(Composite(np.ones((3, 1)), LogCosh())).x.round(3)
        array([2.])
    """

    smoothness: float = math.inf  # a Lipschitz constant of the gradient
    kernel: Kernel = Euclidean()  # the one that this loss is smooth relative to
    length: int | None = None  # of `z`, if it is fixed
    offset: Vector | float = 0.0  # `z` is `Ax + offset`
    row_weights: Vector | None = None  # of a built-in mean, if they differ; their own mean is 1
    rows_a_sample = 1  # of `z`

    @abstractmethod
    def value(self, z: Vector) -> float:
        """Compute the loss.

        Args:
            z: The product `Ax`, with an entry for each row.

        Returns:
            One number.
        """

    @abstractmethod
    def gradient(self, z: Array) -> Array:
        """Compute the gradient of the loss with respect to `z`.

        Args:
            z: The product `Ax`, with an entry for each row.

        Returns:
            An array like `z`.
        """

    def curvature(self, z: Array) -> Array:
        """Compute the second derivative in each entry, which is `smoothness` by default.

        The exact one speeds up extrapolation and Newton steps.

        Args:
            z: The product `Ax`, with an entry for each row.

        Returns:
            An array like `z`.
        """
        return namespace(z).full_like(z, self.smoothness)

    def own_curvature(self, z: Array) -> Array:
        """The Hessian's diagonal, which is all of it unless the loss ties rows together."""
        return self.curvature(z)

    def along(self, z: Vector, change: Vector) -> tuple[float, float]:
        """The first and second derivative in the direction `change`."""
        return float(self.gradient(z) @ change), float((self.curvature(z) * change) @ change)

    def typical_curvature(self) -> float:
        """In a row of weight 1. It is a bound too, if the loss has one."""
        return self.smoothness

    def on_threads(self, threads: int) -> Self:
        """The same loss, which may use so many threads."""
        return self

    def on_rows(self, rows: slice, device: Device) -> Self:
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

    def on_rows(self, rows: slice, device: Device) -> Self:
        return type(self)(self.loss.on_rows(rows, device))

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
