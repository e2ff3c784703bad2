"""A Hessian that couples variables: as the user gives it, and as the shards multiply by it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.constrained.convexity import Convexity, convexity
from rayrbc.forms.constrained.magnitudes import VANISHING
from rayrbc.forms.constrained.subtotals import ROUNDING
from rayrbc.linalg.accurate import accurate_product
from rayrbc.linalg.comparisons import either
from rayrbc.linalg.fused import dot, numbers
from rayrbc.linalg.norms import STEP_MARGIN, top_eigenvalue
from rayrbc.linalg.products import Products
from rayrbc.linalg.sharded import Communicator, each, whole
from rayrbc.linalg.sharded_matrix import Halo

ASYMMETRY = 1e-5  # of the diagonal: more is no rounding
SPECK = 1e-12  # in the user's units: the most that is taken for a rounding error
CANCELLING = 1e-4  # of its terms: a smaller product is made again, with more digits


class NotConvex(ValueError):
    """Its text continues "The objective must be convex, and is not"."""


@dataclass(frozen=True, eq=False)
class Hessian:
    """The rows of the coupled variables, with their diagonal. Other rows are empty."""

    given: Matrix  # CSR
    convexity: Convexity

    @cached_property
    def noise(self) -> Vector:
        """What must be added to the diagonal, to make it convex."""
        return self.convexity.shift * self.given.diagonal()

    @cached_property
    def convex(self) -> Matrix:
        if not self.convexity.shift:
            return self.given
        return (self.given + scipy.sparse.diags_array(self.noise)).tocsr()

    @property
    def is_coupled(self) -> Any:
        return np.diff(self.given.indptr) > 0


def symmetric(matrix: Matrix) -> Matrix:
    """As CSR. More asymmetry than rounding is refused, since it may mean a single triangle."""
    matrix = scipy.sparse.csr_array(matrix)
    skew, roots = (matrix - matrix.T).tocoo(), np.sqrt(abs(matrix.diagonal()))
    room = np.maximum(ASYMMETRY * roots[skew.row] * roots[skew.col], _speck(matrix))
    for at in np.flatnonzero(abs(skew.data) > room)[:1]:
        row, column = skew.row[at], skew.col[at]
        raise InputError(
            f"The Hessian must be symmetric, but has {matrix[row, column]:g} in row {row + 1} and "
            f"column {column + 1}, and {matrix[column, row]:g} the other way round. "
            "Give both triangles."
        )
    return scipy.sparse.csr_array(matrix - skew / 2) if skew.nnz else matrix


def separated(
    matrix: Matrix, curvature: Vector, names: Sequence[str]
) -> tuple[Vector, Hessian | None]:
    """Of a symmetric matrix plus a diagonal: the curvature of lone variables, and the rest."""
    matrix = _without_specks(matrix + scipy.sparse.diags_array(curvature, format="csr"))
    diagonal = matrix.diagonal()
    is_coupled = np.diff(matrix.indptr) > (diagonal != 0)
    for at in np.flatnonzero((diagonal < 0) | (is_coupled & (diagonal == 0)))[:1]:
        name = repr(names[at]) if names else f"variable {at + 1} (counting from 1)"
        raise NotConvex(f", as its terms in {name} show")
    if not is_coupled.any():
        return diagonal, None
    if not (found := convexity(matrix[is_coupled][:, is_coupled])):
        raise NotConvex(", since its Hessian is indefinite")
    return diagonal * ~is_coupled, Hessian(_only(matrix, is_coupled), found)


def joined_groups(hessian: Matrix, matrix: Matrix) -> Indices:
    """The group of each variable and then of each row, among those that either matrix joins."""
    rows = scipy.sparse.csr_array(matrix)
    graph = scipy.sparse.block_array([[hessian, rows.T], [rows, None]])
    return np.asarray(connected_components(graph, directed=False)[1])


def _speck(matrix: Matrix) -> float:
    """An entry that may be a rounding error in place of a zero."""
    return min(VANISHING * float(abs(matrix.data).max(initial=0.0)), SPECK)


def _without_specks(matrix: Matrix) -> Matrix:
    """A variable without a positive curvature loses its entries, if all are rounding errors."""
    largest = abs(matrix).max(axis=1).toarray().ravel()
    return _only(matrix, (matrix.diagonal() > 0) | (largest > _speck(matrix)))


def _only(matrix: Matrix, kept: Any) -> Matrix:
    marks = scipy.sparse.diags_array(kept * 1.0)
    rest = scipy.sparse.csr_array(marks @ matrix @ marks)
    rest.eliminate_zeros()
    rest.sort_indices()
    return rest


class AccurateProduct(NamedTuple):
    qx: Array
    blur: float  # how much of `size` the rounding of `x` may account for
    size: float  # `|x|·|Qx|`


class HessianRows:
    """One shard's rows, over the variables that they read."""

    def __init__(self, part: Any, is_alone: bool) -> None:
        columns, span, device = part.hessian, part.span, part.device
        self.diagonal = columns.diagonal(-span.start)
        self.reads: Indices | slice = slice(None)
        if not is_alone:
            self.reads = np.union1d(columns.indices, [span.start])
            columns = columns[self.reads]
        self.products, self.device = Products(columns, device, part.threads), device
        self.matrix = device.transposed(self.products.matrix)

    def times(self, read: Array) -> Array:
        return self.matrix @ read

    def terms(self, read: Array) -> Array:
        return self._sizes @ abs(read)

    def accurately(self, read: Array, terms: Array) -> Array:
        get = self.device.get
        return self.device.put(accurate_product(self.products.host.T, get(read), get(terms)))

    @cached_property
    def _sizes(self) -> Any:
        return self.products.sizes.T


class ShardedHessian:
    """Its rows lie with their variables, and shards exchange only the entries that they read."""

    def __init__(self, communicator: Communicator, parts: Any, bounds: Sequence[int]) -> None:
        self.communicator, self.bounds = communicator, bounds
        self.rows = each(HessianRows, parts, communicator.size == 1)
        self.halo = Halo(communicator, bounds, self.rows.reads) if communicator.size > 1 else None
        self.diagonal = each(communicator.shard_device.put, self.rows.diagonal)

    def read(self, x: Array) -> Array:
        return self.halo.read(x) if self.halo else x

    def __matmul__(self, x: Array) -> Array:
        return self.rows.times(self.read(x))

    def accurately(self, x: Array) -> AccurateProduct:
        """It keeps its digits where a stiff `Q` cancels."""
        read, sizes = self.read(x), abs(x)
        product, terms = self.rows.times(read), self.rows.terms(read)
        left, of_terms = numbers(dot(sizes, abs(product)), dot(sizes, terms))
        if left < CANCELLING * of_terms:
            product = self.rows.accurately(read, terms)
        return AccurateProduct(product, ROUNDING * of_terms, left)

    def bound(self) -> Array:
        """A diagonal that is at least `Q`, and does not depend on the units."""
        communicator, device = self.communicator, self.communicator.device
        roots = self.diagonal**0.5
        sums = self.rows.terms(self.read(_inverse(roots))) * roots
        scales = _inverse(sums**0.5)

        def scaled(vector: Array) -> Array:
            if self.halo:
                vector = communicator.split(device.get(vector), self.bounds)
            return whole(scales * (self @ (scales * vector)))

        return sums * (STEP_MARGIN * top_eigenvalue(scaled, self.bounds[-1], device))


def _inverse(values: Array) -> Array:
    """Zero where they are."""
    return 1 / either(values > 0, values, np.inf)
