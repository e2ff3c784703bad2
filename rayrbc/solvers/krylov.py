"""BiCGSTAB and GMRES, as in Saad, "Iterative methods for sparse linear systems".

Like `ConjugateGradients`, each solves `apply(x) = b` from an `x` whose `residual` is
`b - apply(x)`, and a step makes one product. Both are preconditioned on the right.
"""

import math

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, is_on_a_gpu, namespace
from rayrbc.core.saved import keys
from rayrbc.linalg.fused import dot, fused, own_dot
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.stacks import combination, inner_products, zero_stack
from rayrbc.solvers.conjugate_gradients import Axpy, Linear, axpy, ratio, unchanged

BREAKDOWN = 1e-13  # a cosine, or a share of a vector's length, that is only rounding


def orthonormalised(vector: Array, basis: Array, device: Device) -> tuple[Array, Vector]:
    """A step of Arnoldi's process: the basis's next vector, and the given one's coordinates.

    Classical Gram-Schmidt, done twice, is as accurate as the modified kind, and takes two sums.
    """
    coordinates = np.zeros(1)
    for _ in range(2):
        products = projections(vector, basis, device)
        shares, squares = products[:-1], products[-1]
        coordinates = coordinates + shares
        if not shares.size:
            break
        vector = vector - combination(shares, basis)
    left = squares - shares @ shares
    length = 0.0 if left <= BREAKDOWN * squares else math.sqrt(left)
    return vector * ratio(1.0, length), np.append(coordinates, length)


def projections(vector: Array, basis: Array, device: Device) -> Vector:
    """On each of the basis, and last on itself."""
    found: Vector = total(each(_projections, basis, vector, device))
    return found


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
            self.length = ratio(self.overlap, dot(self.shadow, self.product))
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
        self.overlap, momentum, back, is_broken = _turn(
            overlap, change, smoothing, before, self.length, squares, self.shadow_squares
        )
        if is_on_a_gpu(is_broken):  # which is not waited for
            self.shadow = _either(is_broken, self.residual, shadow)
            self.overlap, self.shadow_squares = _both_or(
                is_broken, dot(self.residual, self.residual), self.overlap, self.shadow_squares
            )
        elif is_broken:
            self._restart()
            return
        smoothed = self.axpy(back, self.product, self.direction)
        self.direction = self.axpy(momentum, smoothed, self.residual)

    def _advance(self, move: Array, product: Array, length: Array) -> None:
        if is_on_a_gpu(move):
            self.x, self.residual = _advanced(self.x, self.residual, move, product, length)
        else:
            self.x = self.axpy(length, move, self.x)
            self.residual = self.axpy(-length, product, self.residual)

    def _restart(self) -> None:
        self.shadow = self.direction = self.residual
        self.overlap = self.shadow_squares = dot(self.residual, self.residual)


@fused
def _turn(
    overlap: Array,
    change: Array,
    smoothing: Array,
    before: Array,
    length: Array,
    squares: Array,
    shadow_squares: Array,
) -> tuple[Array, Array, Array, Array]:
    """The new overlap, the two weights in the next direction, and whether it has broken down."""
    overlap = overlap - smoothing * change
    is_broken = abs(overlap) <= BREAKDOWN * squares**0.5 * shadow_squares**0.5
    momentum = ratio(overlap * length, before * smoothing)
    return overlap, namespace(momentum).where(is_broken, 0.0, momentum), -smoothing, is_broken


@fused
def _either(is_first: Array, first: Array, second: Array) -> Array:
    return namespace(first).where(is_first, first, second)


@fused
def _both_or(is_new: Array, new: Array, one: Array, other: Array) -> tuple[Array, Array]:
    return _either(is_new, new, one), _either(is_new, new, other)


@fused
def _advanced(
    x: Array, residual: Array, move: Array, product: Array, length: Array
) -> tuple[Array, Array]:
    return x + move * length, residual - product * length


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
        self.origin, self.first_norm, self.count = x, math.sqrt(float(dot(residual, residual))), 0
        self.basis[0, :] = residual * ratio(1.0, self.first_norm)


def _projections(basis: Array, vector: Array, device: Device) -> Vector:
    xp = namespace(vector)
    own = xp.reshape(own_dot(vector, vector), (1,))
    return device.get(xp.concat([basis @ vector, own]) if basis.shape[0] else own)
