"""BiCGSTAB and GMRES, as in Saad, "Iterative methods for sparse linear systems".

Like `ConjugateGradients`, each solves `apply(x) = b` from an `x` whose `residual` is
`b - apply(x)`, and a step makes one product. Both are preconditioned on the right.
"""

import math

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.core.saved import keys
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.stacks import combination, inner_products, zero_stack
from rayrbc.solvers.conjugate_gradients import Axpy, Linear, axpy, ratio, unchanged

BREAKDOWN = 1e-13  # a cosine, or a share of a vector's length, that is only rounding


def orthonormalised(vector: Array, basis: Array, device: Device) -> tuple[Array, Vector]:
    """A step of Arnoldi's process: the basis's next vector, and the given one's coordinates.

    Classical Gram-Schmidt, done twice, is as accurate as the modified kind, and takes two sums.
    """
    coordinates = 0.0
    for _ in range(2):
        products = total(each(_projections, basis, vector, device))
        shares, squares = products[:-1], products[-1]
        vector, coordinates = vector - combination(shares, basis), coordinates + shares
    left = squares - shares @ shares
    length = 0.0 if left <= BREAKDOWN * squares else math.sqrt(left)
    return vector * ratio(1.0, length), np.append(coordinates, length)


class BiCGStab:
    """Algorithm 7.7. An iteration is two steps, with one sum in each."""

    saved = keys(
        *("x", "residual", "shadow", "direction", "product"),
        *("shadow_squares", "overlap", "length", "is_halfway"),
    )

    shadow: Array
    shadow_squares: Array
    overlap: Array  # of the shadow and the residual
    direction: Array

    def __init__(
        self,
        apply: Linear,
        x: Array,
        residual: Array,
        precondition: Linear = unchanged,
        axpy: Axpy = axpy,
    ) -> None:
        self.apply, self.precondition, self.axpy = apply, precondition, axpy
        self.x, self.residual, self.product = x, residual, residual
        self.length, self.is_halfway = 0.0, False
        self._restart()

    def step(self) -> None:
        if self.is_halfway:
            self._stabilise()
        else:
            move = self.precondition(self.direction)
            self.product = self.apply(move)
            self.length = ratio(self.overlap, self.shadow @ self.product)
            self._advance(move, self.product, self.length)
        self.is_halfway = not self.is_halfway

    def _stabilise(self) -> None:
        """A step of least residual, and the next direction."""
        residual, shadow, before = self.residual, self.shadow, self.overlap
        product = self.apply(move := self.precondition(residual))
        pairs = (product, residual, product, product, shadow, residual, shadow, product)
        slope, curvature, overlap, change, squares = inner_products(*pairs, residual, residual)
        smoothing = ratio(slope, curvature)
        self._advance(move, product, smoothing)
        self.overlap = overlap - smoothing * change
        if abs(self.overlap) <= BREAKDOWN * squares**0.5 * self.shadow_squares**0.5:
            self._restart()
            return
        momentum = ratio(self.overlap * self.length, before * smoothing)
        smoothed = self.axpy(-smoothing, self.product, self.direction)
        self.direction = self.axpy(momentum, smoothed, self.residual)

    def _advance(self, move: Array, product: Array, length: Array) -> None:
        self.x = self.axpy(length, move, self.x)
        self.residual = self.axpy(-length, product, self.residual)

    def _restart(self) -> None:
        self.shadow = self.direction = self.residual
        self.overlap = self.shadow_squares = self.residual @ self.residual


class GMRES:
    """Algorithm 9.5, restarted every `cycle` steps."""

    saved = keys("origin", "basis", "hessenberg", "first_norm", "count")

    count: int  # of the steps in this cycle

    def __init__(
        self,
        apply: Linear,
        x: Array,
        residual: Array,
        precondition: Linear,
        cycle: int,
        device: Device,
    ) -> None:
        self.apply, self.precondition, self.device = apply, precondition, device
        self.basis = zero_stack(cycle + 1, residual)
        self.hessenberg = np.zeros((cycle + 1, cycle))
        self._restart(x, residual)

    def step(self) -> None:
        newest, self.count = self.count, self.count + 1
        product = self.apply(self.precondition(self.basis[newest, :]))
        vector, column = orthonormalised(product, self.basis[: self.count, :], self.device)
        self.basis[self.count, :], self.hessenberg[: self.count + 1, newest] = vector, column
        is_exhausted = not column[-1] > BREAKDOWN * np.linalg.norm(column)
        if is_exhausted or self.count == self.hessenberg.shape[1]:
            self._restart(self.x, self.residual)

    @property
    def x(self) -> Array:
        if not self.count:
            return self.origin
        move = combination(self._least_squares()[0], self.basis[: self.count, :])
        return self.origin + self.precondition(move)

    @property
    def residual(self) -> Array:
        return combination(self._least_squares()[1], self.basis[: self.count + 1, :])

    def _least_squares(self) -> tuple[Vector, Vector]:
        """The best move and its residual, in the basis."""
        system = self.hessenberg[: self.count + 1, : self.count]
        first = np.append(self.first_norm, np.zeros(self.count))
        if not np.isfinite(system).all():
            return first[1:] * math.nan, first * math.nan
        shares = np.asarray(np.linalg.lstsq(system, first, rcond=np.finfo(float).eps)[0], float)
        return shares, first - system @ shares

    def _restart(self, x: Array, residual: Array) -> None:
        self.origin, self.first_norm, self.count = x, math.sqrt(float(residual @ residual)), 0
        self.basis[0, :] = residual * ratio(1.0, self.first_norm)


def _projections(basis: Array, vector: Array, device: Device) -> Vector:
    """On each of the basis, and on itself."""
    return device.get(namespace(vector).concat([basis @ vector, vector[None, :] @ vector]))
