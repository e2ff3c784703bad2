"""The Krylov recurrences, as in Saad, "Iterative methods for sparse linear systems".

Each is cut at its products with `G`, since a round makes one: `wanted` is the next product, and
`absorb` gets its inner products and goes on up to the one after.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.methods.rootfinding.krylov.shard import Product
from rayrbc.methods.rootfinding.krylov.space import Space
from rayrbc.methods.rootfinding.krylov.vectors import BASIS, SHADOW, SHOWN, P, Q, R, Step, T, X, Z

BREAKDOWN = 1e-13  # a cosine or a share of a vector's length that is only rounding
CANCELLED = 0.1  # a vector that shrinks to this share is made orthogonal once more
SHORTEST_CYCLE, LONGEST_CYCLE = 30, 150
BASIS_ENTRIES = 4e6  # that a long cycle may take, or as many as the matrix has


class Recurrence(ABC):
    carried: tuple[str, ...]  # the numbers that it keeps from one round to the next
    slots = BASIS
    squares = 0.0  # of `R`
    is_definite = False  # known to converge, however its residual behaves
    has_broken_down = False

    def __init__(self, space: Space) -> None:
        self.space = space

    @abstractmethod
    def start(self) -> None:
        """From `X` and its residual `R`."""

    @property
    @abstractmethod
    def wanted(self) -> Product: ...

    @abstractmethod
    def absorb(self, dots: list[float]) -> None: ...

    def show(self) -> float:
        """Put the iterate in `SHOWN`, and return what the recurrence takes its residual to be."""
        self.space.copy(SHOWN, X)
        return math.sqrt(self.squares)

    def _step(self, above: float, below: float) -> float:
        if self.squares and not (above and below):
            self.has_broken_down = True
        return _ratio(above, below)

    @property
    def numbers(self) -> Vector:
        return np.array([getattr(self, name) for name in self.carried], float)

    @numbers.setter
    def numbers(self, numbers: Vector) -> None:
        vars(self).update(zip(self.carried, numbers.tolist(), strict=True))


class ConjugateGradients(Recurrence):
    """Algorithm 9.1. It often solves an indefinite symmetric system too."""

    carried = ("squares", "energy", "is_definite", "has_broken_down")
    wanted = Product(P, Q, [(P, Q)])
    energy = 0.0

    def start(self) -> None:
        self.energy, self.squares = self._preconditioned()
        self.space.copy(P, Z)
        self.is_definite = True

    def absorb(self, dots: list[float]) -> None:
        step, before = self._step(self.energy, dots[0]), self.energy
        self.space.set((X, 1, step, P), (R, 1, -step, Q))
        self.energy, self.squares = self._preconditioned()
        self.space.set((P, _ratio(self.energy, before), 1, Z))
        self.is_definite = self.is_definite and step > 0 and _ratio(self.energy, before) > 0

    def _preconditioned(self) -> list[float]:
        self.space.precondition(R)
        return self.space.dots((R, Z), (R, R))


class NormalEquations(ConjugateGradients):
    """Algorithm 9.7, which searches the Krylov space of `GGᵀ`. It suits any matrix, slowly."""

    wanted = Product(P, Q, [(Q, Q)])

    def _preconditioned(self) -> list[float]:
        self.space.multiply_transposed(R)
        return self.space.dots((T, Z), (R, R))


class BiCGStab(Recurrence):
    """Algorithm 7.7, preconditioned on the right. An iteration is two rounds."""

    carried = ("squares", "first_squares", "overlap", "step", "is_halfway", "has_broken_down")
    first_squares = overlap = step = 0.0
    is_halfway = False

    def start(self) -> None:
        [self.squares] = self.space.dots((R, R), after=[(SHADOW, 0, 1, R), (P, 0, 1, R)])
        self.overlap = self.first_squares = self.squares
        self.is_halfway = False
        self.space.precondition(P)

    @property
    def wanted(self) -> Product:
        return Product(Z, T, [(T, R), (T, T)]) if self.is_halfway else Product(Z, Q, [(SHADOW, Q)])

    def absorb(self, dots: list[float]) -> None:
        space, self.is_halfway = self.space, not self.is_halfway
        if self.is_halfway:
            self.step = step = self._step(self.overlap, dots[0])
            [self.squares] = space.dots((R, R), after=[(X, 1, step, Z), (R, 1, -step, Q)])
            space.precondition(R)
            return
        smoothing, before = _ratio(*dots), self.overlap
        moves = [(X, 1.0, smoothing, Z), (R, 1.0, -smoothing, T)]
        self.overlap, self.squares = space.dots((SHADOW, R), (R, R), after=moves)
        if abs(self.overlap) <= BREAKDOWN * math.sqrt(self.squares * self.first_squares):
            self.start()
            return
        momentum = _ratio(self.overlap * self.step, before * smoothing)
        space.set((P, 1, -smoothing, Q), (P, momentum, 1, R))
        space.precondition(P)


class GMRES(Recurrence):
    """Algorithm 9.5, with classical Gram-Schmidt, which takes one exchange for all its products."""

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        room = int(max(BASIS_ENTRIES, space.entries) / space.dimension)
        self.cycle = min(max(room, SHORTEST_CYCLE), LONGEST_CYCLE, space.dimension)
        self.slots = BASIS + self.cycle + 1
        self.hessenberg, self.count = np.zeros((self.cycle + 1, self.cycle)), 0

    def start(self) -> None:
        [self.squares], self.count = self.space.dots((R, R)), 0
        self._extend(R, self.squares)

    @property
    def wanted(self) -> Product:
        return Product(Z, Q, [(slot, Q) for slot in (*self._basis(self.count + 1), Q)])

    def absorb(self, dots: list[float]) -> None:
        (*shares, whole), column = dots, self.hessenberg[:, self.count]
        basis, self.count = self._basis(self.count + 1), self.count + 1
        column[: self.count] = shares
        [left] = self.space.dots((Q, Q), after=_added(Q, -np.array(shares), basis))
        if left < CANCELLED**2 * whole:
            shares = self.space.dots(*((slot, Q) for slot in basis))
            column[: self.count] += shares
            [left] = self.space.dots((Q, Q), after=_added(Q, -np.array(shares), basis))
        column[self.count] = math.sqrt(left)
        self._extend(Q, left)
        if self.count == self.cycle or not left > BREAKDOWN**2 * whole:
            residual = self._move(X)
            # A cycle without a gain would be repeated for ever.
            self.has_broken_down |= bool(residual @ residual > (1 - BREAKDOWN) * self.squares)
            self.space.set(*_sum(R, residual, self._basis(self.count + 1)))
            self.start()

    def show(self) -> float:
        if not self.count:
            return super().show()
        self.space.copy(T, Z)
        self.space.copy(SHOWN, X)
        residual = self._move(SHOWN)
        self.space.copy(Z, T)
        return float(np.linalg.norm(residual))

    @property
    def numbers(self) -> Vector:
        return np.append([self.squares, self.count, self.has_broken_down], self.hessenberg)

    @numbers.setter
    def numbers(self, numbers: Vector) -> None:
        self.squares, self.count = float(numbers[0]), int(numbers[1])
        self.has_broken_down = bool(numbers[2])
        self.hessenberg = numbers[3:].reshape(self.hessenberg.shape)

    def _basis(self, count: int) -> range:
        return range(BASIS, BASIS + count)

    def _extend(self, source: int, squares: float) -> None:
        self.space.set((BASIS + self.count, 0, _ratio(1, math.sqrt(squares)), source))
        self.space.precondition(BASIS + self.count)

    def _move(self, target: int) -> Vector:
        """Add the best move that the basis holds. Return its residual, in that basis."""
        system, first = self.hessenberg[: self.count + 1, : self.count], np.zeros(self.count + 1)
        first[0] = math.sqrt(self.squares)
        if not np.isfinite(system).all():
            return first * math.nan
        shares = np.asarray(np.linalg.lstsq(system, first, rcond=np.finfo(float).eps)[0], float)
        self.space.set(*_sum(P, shares, self._basis(self.count)))
        self.space.precondition(P)
        self.space.set((target, 1, 1, Z))
        return first - system @ shares


def _ratio(above: float, below: float) -> float:
    """No step is taken where there is nothing left to solve."""
    return above / below if below else 0.0


def _added(target: int, shares: Vector, slots: range) -> list[Step]:
    return [(target, 1, share, slot) for share, slot in zip(shares.tolist(), slots, strict=True)]


def _sum(target: int, shares: Vector, slots: range) -> list[Step]:
    return [(target, 0, float(shares[0]), slots[0]), *_added(target, shares[1:], slots[1:])]
