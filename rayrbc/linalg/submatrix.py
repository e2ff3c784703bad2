"""Some columns of a `DataMatrix`, on which a Newton step is worked out in one place."""

import math
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.core.work import spend
from rayrbc.linalg.columns import Columns, Stored, side_by_side
from rayrbc.linalg.data_matrix import DataMatrix
from rayrbc.linalg.fetching import fetched
from rayrbc.linalg.gram import Gram, runs_of_rows
from rayrbc.linalg.narrow_gram import MOST_COLUMNS
from rayrbc.linalg.per_class import PerClass
from rayrbc.linalg.sharded import each, gather, total, whole
from rayrbc.linalg.threads import map_on_threads

MOST_GATHERED = 3e7  # entries that are brought to one place
RUNS_FOR_A_THREAD = 4  # at once, or threads would queue for the interpreter between runs


class Submatrix:
    """The columns that the mask `chosen` marks. Vectors with an entry for each of them are whole.

    Rows stay on their shards. If the matrix is split by columns, the chosen ones are gathered.
    """

    def __init__(self, matrix: DataMatrix, chosen: Array) -> None:
        self.matrix, self.chosen, self._which = matrix, chosen, each(np.flatnonzero, chosen)
        counts, entries = zip(*gather(each(_sizes, matrix.parts, self._which)), strict=True)
        self._bounds = np.cumsum([0, *(counts if matrix.by_columns else counts[:1])]).tolist()
        self.count, self.entries = self._bounds[-1], sum(entries)

    @property
    def is_at_hand(self) -> bool:
        """Whether `rows` and `quadratic` are within reach."""
        return not self.matrix.by_columns or self.entries <= MOST_GATHERED

    @property
    def share(self) -> float:
        """Of the matrix's entries."""
        return float(self.entries / max(self.matrix.entries, 1))

    def take(self, *vectors: Array) -> Matrix:
        """The chosen entries of vectors like `x`, in a row for each."""
        return whole(each(_taken, self._which, *vectors))

    def put(self, x: Array, values: Vector) -> Array:
        """A copy of `x` with these values in the chosen entries."""
        return each(_with_values, x, self._which, self.matrix.like_x(values, self._bounds))

    @cached_property
    def rows(self) -> Any:
        """The columns as a dense or sparse host matrix, whose rows are sharded as `Ax` is."""
        return each(_selected, *self._source)

    def quadratic(self, slopes: Array, curvatures: Any, threads: int) -> tuple[Matrix, Vector]:
        """The Hessian and the gradient on these columns, from a loss's derivatives in each row.

        The `threads` serve columns that were gathered here. Shards have their own.
        """
        spend(self.share)
        if self.matrix.by_columns and not self.matrix.bands:
            self._source[0].threads = threads
        hessian, gradient = total(each(_quadratic, *self._source, slopes, curvatures))
        return hessian, gradient

    @cached_property
    def _source(self) -> tuple[Any, Any]:
        """Columns that are sharded as `Ax` is, and the places of the chosen among them."""
        matrix = self.matrix
        if not matrix.by_columns:
            return matrix.parts.columns, self._which
        pieces, masks = zip(*gather(each(_features, matrix.parts, self.chosen)), strict=True)
        chosen = np.concatenate(masks)
        classes = chosen.shape[1]
        joined = side_by_side(pieces, matrix.windows, matrix.shape[0] // classes)
        features = each(Stored, matrix.like_rows(joined))
        return features if classes == 1 else PerClass(features, classes), np.flatnonzero(chosen)


def _sizes(part: Any, which: Indices) -> tuple[int, int]:
    return len(which), part.columns.lengths(which)


def _taken(which: Indices, *vectors: Vector) -> Matrix:
    return np.array([vector[which] for vector in vectors], float)


def _with_values(x: Vector, which: Indices, values: Vector) -> Vector:
    x = x.copy()
    x[which] = values
    return x


def _selected(columns: Columns, which: Indices) -> Matrix:
    return columns.select(which)


def _features(part: Any, chosen: Any) -> tuple[Matrix, Any]:
    """The features with a chosen column, and for each of them which of its classes are chosen."""
    features, classes = part.columns, 1
    if isinstance(features, PerClass):
        classes, features = features.classes, features.features
    chosen = chosen.reshape(-1, classes)
    wanted = np.flatnonzero(chosen.any(axis=1))
    return features.select(wanted), chosen[wanted]


def _quadratic(
    columns: Columns, which: Indices, slopes: Vector, curvatures: Any
) -> tuple[Matrix, Vector]:
    features: Any = columns.features if isinstance(columns, PerClass) else columns
    classes = columns.shape[1] // features.shape[1]
    if features.is_resident and features.suits_a_gram(which // classes):
        hessian = _resident_gram(features, *np.divmod(which, classes), curvatures)
        hessian, gradient = fetched(hessian, columns.adjoint(slopes)[which])
        return hessian, gradient
    if isinstance(columns, PerClass):
        gradient, *coupling = fetched(columns.adjoint(slopes), *vars(curvatures).values())
        return _coupled_gram(columns, which, type(curvatures)(*coupling)), gradient[which]
    slopes, curvatures = fetched(slopes, curvatures)
    runs = runs_of_rows(columns.shape[0], len(which), columns.lengths(which))
    summed = partial(_over_runs, columns, which, slopes, curvatures)
    is_narrow = columns.entries == math.prod(columns.shape) and len(which) <= MOST_COLUMNS
    if not (is_narrow and columns.threads > 1 and len(runs) > RUNS_FOR_A_THREAD):
        return summed(columns.threads, runs)
    tops = [*(run.start for run in runs[::RUNS_FOR_A_THREAD]), columns.shape[0]]
    longer = [slice(*ends) for ends in pairwise(tops)]
    shares = [longer[at :: columns.threads] for at in range(min(columns.threads, len(longer)))]
    hessians, gradients = zip(*map_on_threads(len(shares), partial(summed, 1), shares), strict=True)
    return sum(hessians), np.sum(gradients, axis=0)


def _over_runs(
    columns: Columns,
    which: Indices,
    slopes: Vector,
    curvatures: Vector,
    threads: int,
    runs: list[slice],
) -> tuple[Matrix, Vector]:
    hessian, gradient = Gram(len(which), threads), np.zeros(len(which))
    for rows in runs:
        window = columns.window(which, rows)
        hessian.add(window, curvatures[rows])
        gradient += window.T @ slopes[rows]
    return hessian.total(), gradient


def _resident_gram(features: Any, which: Indices, classes: Indices, curvatures: Any) -> Array:
    """Of these features, each in its class. On a GPU, few large products beat many small ones."""
    hessian = features.device.xp.zeros((len(which), len(which)))
    if not hasattr(curvatures, "chances"):
        for rows, slab in features.slabs(which):
            hessian += _outer(slab * np.sqrt(curvatures[rows]))
        return hessian
    own, xp = features.device.put(classes), namespace(hessian)
    across = (curvatures.chances * xp.sqrt(curvatures.shares)[:, None]).T
    within, is_alike = xp.sqrt(curvatures.diagonal).reshape(across.T.shape).T, own == own[:, None]
    for rows, slab in features.slabs(which):
        hessian += _outer(slab * within[:, rows][own]) * is_alike
        hessian -= _outer(slab * across[:, rows][own]) * ~is_alike
    return hessian


def _outer(slab: Array) -> Array:
    return slab @ slab.T


def _coupled_gram(columns: PerClass, which: Indices, coupling: Any) -> Matrix:
    """Two classes meet with the weight `-p·q`, and a class meets itself with `p·(1 - p)`."""
    classes, threads = which % columns.classes, columns.threads
    members = [np.flatnonzero(classes == one) for one in np.unique(classes)]
    across, within = Gram(len(which), threads), [Gram(len(own), threads) for own in members]
    bends = coupling.diagonal.reshape(-1, columns.classes)
    for rows in runs_of_rows(len(bends), len(which), columns.lengths(which)):
        window = columns.window(which, rows)
        across.add(_times_own(window, coupling.chances[rows], classes), coupling.shares[rows])
        for own, summed in zip(members, within, strict=True):
            summed.add(window[:, own], bends[rows, classes[own[0]]])
    hessian = -across.total()
    for own, summed in zip(members, within, strict=True):
        hessian[np.ix_(own, own)] = summed.total()
    return hessian


def _times_own(window: Matrix, chances: Matrix, classes: Indices) -> Matrix:
    """Each entry times its sample's chance of its column's class."""
    if not scipy.sparse.issparse(window):
        return window * chances[:, classes]
    rows = np.repeat(np.arange(window.shape[0]), np.diff(window.indptr))
    values = window.data * chances[rows, classes[window.indices]]
    return scipy.sparse.csr_array((values, window.indices, window.indptr), window.shape)
