"""The multinomial loss of a flat `Ax`, in which each sample has a row for each class."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace, read_only
from rayrbc.linalg.compiling import compiled
from rayrbc.pieces.classes import multinomial_product, multinomial_terms
from rayrbc.pieces.losses import Classifier


@dataclass(frozen=True)
class Coupling:
    """The Hessian, which ties a sample's rows. It multiplies a change as curvatures would."""

    chances: Matrix  # with a row for each sample
    rests: Matrix  # one minus each, to its last digit
    shares: Vector  # of the samples in the mean

    def __mul__(self, change: Array) -> Array:
        if not isinstance(change, np.ndarray) or _multiply.is_spared(10 * change.size):
            rows = change.reshape(self.chances.shape)  # as `multinomial_product` does it
            rows = rows - _row_sums(rows * (self.chances > 0.5))
            rows = self.chances * (rows - _row_sums(self.chances * rows))
            return (rows * self.shares[:, None]).reshape(-1)
        bent = change.reshape(self.chances.shape).copy()
        _multiply(self.chances, self.shares, bent)
        return bent.reshape(-1)

    @property
    def diagonal(self) -> Vector:
        return (self.chances * self.rests * self.shares[:, None]).reshape(-1)

    def factored(self, matrix: Matrix) -> tuple[Matrix, Vector]:
        """Columns and plain curvatures with the same quadratic model, if the slopes are its own.

        The columns are those of the sparse `matrix`, less each sample's mean under its chances.
        """
        (matrix, classes), flat = (matrix.tocsc(), self.chances.shape[1]), self.chances.reshape(-1)
        rows, own = matrix.indices, matrix.indices % classes
        values = np.repeat(-matrix.data * flat[rows], classes).reshape(-1, classes)
        values[np.arange(len(rows)), own] = matrix.data * self.rests.reshape(-1)[rows]
        places = (rows - own)[:, None] + np.arange(classes, dtype=rows.dtype)
        stored = values.reshape(-1), places.reshape(-1), matrix.indptr * classes
        columns = scipy.sparse.csc_array(stored, matrix.shape)
        is_full = 8 * columns.nnz > matrix.shape[0] * matrix.shape[1]
        return columns.toarray() if is_full else columns, flat * np.repeat(self.shares, classes)


def plain_model(matrix: Matrix, curvatures: Any) -> tuple[Matrix, Vector]:
    """The two as they are, unless the curvatures are a `Coupling`."""
    return curvatures.factored(matrix) if isinstance(curvatures, Coupling) else (matrix, curvatures)


def diagonal_of(curvatures: Any) -> Vector:
    diagonal: Vector = curvatures.diagonal if isinstance(curvatures, Coupling) else curvatures
    return diagonal


class Softmax(Classifier):
    """`mean(logsumexp(z_i) - z_i[label_i])`, for labels from 0 to `classes - 1`."""

    def __init__(self, labels: Vector, classes: int, weights: Any = None) -> None:
        super().__init__(labels, weights, 1 / 2)
        self.rows_a_sample = classes
        self.length = classes * len(labels)
        self._own = (labels[:, None] == np.arange(classes)).astype(float)
        self.shares = np.full(len(labels), self.shares)
        self._mark_rows()

    def _mark_rows(self) -> None:
        self._own_rows, self.saturates = np.flatnonzero(self._own), self._own.reshape(-1) == 0

    def of_samples(self, samples: slice) -> Self:
        part = super().of_samples(samples)
        part._mark_rows()
        return part

    def each(self, z: Vector) -> Vector:
        return self._terms(z, True)[2]

    def gradient(self, z: Array) -> Array:
        return namespace(z).reshape(self._terms(z)[1] * self.shares[:, None], (-1,))

    def curvature(self, z: Vector) -> Coupling:
        chances = self._terms(z)[0]
        return Coupling(chances, _rests(chances), self.shares)

    def own_curvature(self, z: Array) -> Array:
        xp = namespace(z)
        chances = chances_of(xp.reshape(z, self._own.shape))
        return xp.reshape(chances * (1 - chances) * self.shares[:, None], (-1,))

    def error_chances(self, z: Vector) -> Vector:
        return -self._terms(z)[1].reshape(-1)[self._own_rows]

    def margins(self, z: Matrix) -> Matrix:
        if z.ndim == 1:
            return (z[self._own_rows][:, None] - z.reshape(self._own.shape)).reshape(-1)
        return z[np.repeat(self._own_rows, self.rows_a_sample)] - z

    def without(self, z: Vector, rows: Any) -> tuple[float, Vector, Any]:
        ahead = namespace(z).where(rows, -np.inf, z)
        return (
            self.mean(self.each(z) - self.each(ahead)),
            self.gradient(ahead),
            self.curvature(ahead),
        )

    def best_constant(self) -> Vector:
        logs = np.log(self.shares @ self._own)
        return np.asarray(logs - logs.mean())

    def _terms(self, z: Array, valued: bool = False) -> tuple[Matrix, Matrix, Vector]:
        """The chances, the slopes, and if `valued` the losses."""
        if not isinstance(z, np.ndarray) or _each_sample.is_spared(20 * z.size, 20):
            return self._terms_on_a_device(z, valued)
        chances, slopes = z.reshape(-1, self.rows_a_sample).copy(), np.empty(self._own.shape)
        return chances, slopes, _each_sample(chances, read_only(self._own_rows), slopes, valued)

    def _terms_on_a_device(self, z: Array, valued: bool) -> tuple[Array, Array, Array]:
        """A chance near 1 enters through the sum of the others, which keeps their digits."""
        xp, own = namespace(z), self._own
        scores = xp.reshape(z, own.shape)
        scores = scores - xp.max(scores, axis=1, keepdims=True)
        wrong = (odds := xp.exp(scores)) * (1 - own)
        rest, behind = _row_sums(wrong), xp.take(xp.reshape(scores, (-1,)), self._own_rows)
        sums = rest + xp.exp(behind)[:, None]
        values = xp.log1p(rest[:, 0] + xp.expm1(behind)) - behind if valued else None
        return odds / sums, (wrong - own * rest) / sums, values


@compiled
def _each_sample(scores: Matrix, own_rows: Indices, slopes: Matrix, valued: bool) -> Vector:
    values = np.empty(len(scores))
    for i in range(len(scores)):
        label = own_rows[i] - i * scores.shape[1]
        values[i] = multinomial_terms(scores[i], label, slopes[i], valued)
    return values


@compiled
def _multiply(chances: Matrix, shares: Vector, change: Matrix) -> None:
    for i in range(len(shares)):
        multinomial_product(chances[i], change[i])
        for k in range(change.shape[1]):
            change[i, k] *= shares[i]


def chances_of(scores: Array) -> Array:
    xp = namespace(scores)
    odds = xp.exp(scores - xp.max(scores, axis=1, keepdims=True))
    return odds / xp.sum(odds, axis=1, keepdims=True)


def _row_sums(matrix: Array) -> Array:
    """As a column. A product is quicker than a reduction of short rows."""
    return (matrix @ namespace(matrix).ones_like(matrix[0, :]))[:, None]


def _rests(chances: Array) -> Array:
    xp, likely = namespace(chances), chances > 0.5
    return xp.where(likely, _row_sums(xp.where(likely, 0.0, chances)), 1 - chances)
