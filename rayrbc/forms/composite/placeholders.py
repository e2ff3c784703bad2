"""Guards against a few huge entries, such as 1e20 for a missing value.

Beside them the other samples count for nothing: in the size of the loss, and in a Newton step.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Matrix, Vector, dense, is_on_a_gpu, namespace
from rayrbc.linalg.data_matrix import DataMatrix
from rayrbc.linalg.fetching import count_of, on_host
from rayrbc.linalg.fused import numbers
from rayrbc.linalg.sharded import each, total
from rayrbc.pieces.losses import Loss
from rayrbc.solvers.least_squares import EPSILON, WeightedRows, triangle
from rayrbc.solvers.linear_model import Fit

SAMPLED = 1000  # targets of a shard are looked at, to find their usual deviation
SKEW = 10  # the targets' variance counts as at most so many times that deviation's square
HUGE_COUNT = 1000  # the mean count counts as at most so many times the lowest decile of the counts
HUGE = 1e6  # times the usual entry of its column, or the usual row
DROWNED = 1e-22  # of a column's curvature; conjugate gradients do not see a smaller share


def _usual(statistic: Callable[[Vector], float], values: Array) -> float:
    """The geometric mean of a statistic over the shards, or infinity if it is 0 on all."""
    logarithms, count = total(each(_logarithm, statistic, values))
    return math.exp(logarithms / count) if count else math.inf


def _logarithm(statistic: Callable[[Vector], float], values: Vector) -> tuple[float, int]:
    found = statistic(values)
    return (len(values) * math.log(found), len(values)) if found > 0 else (0.0, 0)


def _deviation(values: Vector) -> float:
    """Neighbours in their order lie the usual deviation over their number apart."""
    distinct = np.unique(on_host(values[:: 1 + len(values) // SAMPLED]))
    return float(np.median(np.diff(distinct))) * len(distinct) if len(distinct) > 2 else 0.0


def _quantile(share: float, values: Array) -> float:
    """Of the positive values."""
    if not (count := count_of(is_positive := values > 0)):
        return 0.0
    if not is_on_a_gpu(values):
        return float(np.quantile(values[is_positive], share))
    xp, (at, rest) = namespace(values), divmod(share * (count - 1), 1)
    ordered = xp.sort(xp.where(is_positive, values, math.inf))[:count]
    return float(np.quantile(on_host(ordered[int(at) : int(at) + 2]), rest))


def uneven_share(start: Fit) -> float:
    """The share of the slopes' size that neither a common offset nor a few huge targets explain.

    Else an exact fit of some placeholders would pass for an exact fit of all.
    """
    slopes, height = start.slopes, start.model.matrix.shape[0]
    weights = each(_row_weights, start.model.loss)
    errors = each(_unweighted, slopes, weights)
    rest = errors - float(slopes.sum()) / height
    square, size = numbers(rest @ (weights * rest), errors @ slopes)
    if not square > 1e-28 * size:
        return 1.0
    return float(min(square, SKEW * height * np.square(_usual(_deviation, errors))) / size)


def _row_weights(loss: Loss) -> Vector | float:
    return 1.0 if loss.row_weights is None or loss.rows_a_sample > 1 else loss.row_weights


def _unweighted(slopes: Vector, weights: Any) -> Array:
    if isinstance(weights, float):
        return slopes
    return slopes / namespace(weights).where(weights > 0, weights, np.inf)


def usual_share(counts: Array) -> float:
    """The most of their total that is put down to usual counts, and not to a few huge ones."""
    if not (lit := count_of(counts != 0)):
        return 1.0
    return min(
        1.0, HUGE_COUNT * _usual(partial(_quantile, 0.1), counts) * lit / float(counts.sum())
    )


def has_drowned_columns(
    matrix: DataMatrix, chosen: Array, curvatures: Array, diagonal: Array, l2: Array
) -> bool:
    """Whether huge rows leave the others no say in several columns, which then look alike."""
    probe = matrix.like_x(np.random.default_rng(0).normal(size=matrix.shape[1]))
    sizes = abs(matrix @ (probe * chosen))
    if not count_of(huge := sizes > HUGE * _usual(partial(_quantile, 0.5), sizes)):
        return False
    rest = matrix.gram_diagonal(curvatures * ~huge) + l2
    return bool(np.count_nonzero(chosen & (rest > 0) & (rest < DROWNED * diagonal)) > 1)


def has_huge_entries(rows: Any) -> bool:
    """Whether a column has, beside the geometric mean of its non-zero entries."""
    found = each(_logarithms, rows)
    sums, counts = total(found[:2])
    return bool((found[2] > sums / np.maximum(counts, 1) + math.log(HUGE)).any())


def _logarithms(rows: Matrix) -> tuple[Any, Any, Vector]:
    """Of each column's non-zero sizes: their sum, their number, and the largest."""
    entries, width = scipy.sparse.coo_array(rows), rows.shape[1]
    owners, logs = entries.col[entries.data != 0], np.log(np.abs(entries.data[entries.data != 0]))
    np.maximum.at(tops := np.full(width, -np.inf), owners, logs)
    return np.bincount(owners, logs, width), np.bincount(owners, None, width), tops


def hides_directions(model: WeightedRows) -> bool:
    """Whether columns that look dependent in the model differ once all rows have like sizes."""
    given = each(dense, model.rows) * (model.weights > 0)[:, None]
    sums, counts = total(each(_logarithms, given)[:2])
    even = triangle(each(_unit, given / np.exp(sums / np.maximum(counts, 1)), 1))
    rank = np.linalg.matrix_rank
    return bool(rank(_unit(model.root(given), 0), rtol=64 * EPSILON) < rank(even, rtol=1e-8))


def _unit(matrix: Matrix, axis: int) -> Matrix:
    norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
    return matrix / np.where(norms > 0, norms, 1.0)
