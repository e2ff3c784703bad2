"""Second-order cone programs, and Clarabel's word on them."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from rayrbc.problems import LinearlyConstrained
from rayrbc.prox import Box, Product, SecondOrderCone


def complementary(sizes, rng):
    """A point of the cones and one of their duals, at right angles."""
    pairs = []
    for size in sizes:
        tail = rng.normal(size=size - 1)
        edge = np.r_[np.linalg.norm(tail), tail]
        inner, opposite = edge + np.eye(size)[0], np.r_[edge[0], -tail] * rng.uniform(0.3, 3)
        pairs.append([(edge, opposite), (inner, 0 * edge), (0 * edge, inner)][rng.integers(3)])
    return (np.concatenate(side) for side in zip(*pairs, strict=True))


def random_program(cones=200, size=5, in_rows=False, seed=0, density=0.03):
    """With `x` in the cones and `Ax = b`, or with `b - Ax` in them. It has a known optimum."""
    rng, sizes = np.random.default_rng(seed), [size] * cones if np.isscalar(size) else size
    inside, dual = complementary(sizes, rng)
    shape = len(inside) * 2 // 5, len(inside)
    matrix = scipy.sparse.random_array(shape, density=density, rng=rng, data_sampler=rng.normal)
    other, free = rng.normal(size=shape[0]), shape[0] * in_rows
    if in_rows:
        rhs, x = matrix.T @ other + inside, np.r_[other, inside]
        cost = np.r_[-matrix @ dual, 0 * inside]
        matrix = scipy.sparse.hstack([matrix.T, scipy.sparse.eye_array(len(inside))])
    else:
        rhs, x, cost = matrix @ inside, inside, dual - matrix.T @ other
    bounds = np.full(free, -np.inf), np.full(free, np.inf)
    return ConeProgram(matrix.tocsc(), rhs, cost, *bounds, sizes), cost @ x


@dataclass(frozen=True)
class ConeProgram:
    """`min cost·x` under `Ax = b`. The first variables have bounds, and the rest lie in cones."""

    matrix: scipy.sparse.csc_array
    rhs: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    sizes: list[int]

    def problem(self, cone=SecondOrderCone, **options):
        boxed = [(Box(self.lower, self.upper), len(self.lower))] if len(self.lower) else []
        penalty = Product([*boxed, *((cone(), size) for size in self.sizes)])
        return LinearlyConstrained(
            self.matrix, self.rhs, cost=self.cost, penalty=penalty, **options
        )
