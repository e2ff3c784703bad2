"""The constants `L` of the steps, which grow with the overlap of the columns that move at once.

| loss | kernel | `paper` | `local` |
|---|---|---|---|
| least squares, or the user's | Euclidean | `smoothness·‖a_j‖²` | the same |
| logistic | Euclidean | `‖a_j‖²/4m` | the curvature `h`, plus its most growth along the step |
| multinomial | Euclidean | `‖a_j‖²/2m` | twice that, for each class against the rest |
| log link | Euclidean | none | as for logistic |
| `KL(b, Ax)` | Burg | `‖b‖₁` | likewise |
| `KL(Ax, b)` | Shannon | `Σ_i a_ij` | likewise |

For counts, with the slope `g`, the local step is

    x_j ← max(0, x_j - g / (h + max(g, 0)/s)),   s = max(x_j, 1/‖a_j/Ax‖),

with the norm over the rows that have a count. Going down, this is a Burg step whose pole is moved
from 0 to `x_j - s`, short of the loss's own. So `x_j` can reach zero, and leave it again.

The bound on the overlap is a spectral norm, or for counts the most columns that share a row. In the
compiled loop each member of a group keeps its own constant, times the group's overlap, and the step
solves for the group's new norm. In a method's `update`, a block shares its largest constant.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.composite.by_columns import ColumnPart
from rayrbc.forms.composite.views import CompositeView
from rayrbc.linalg.columns import row_counts
from rayrbc.linalg.norms import coupling, largest_eigenvalue, probe
from rayrbc.linalg.overlaps import group_overlaps, weighted_rows
from rayrbc.linalg.per_class import PerClass
from rayrbc.linalg.sharded import each, largest, total
from rayrbc.linalg.storage import thinned
from rayrbc.pieces.counts import Poisson
from rayrbc.pieces.divergences import LEAST_CONSTANT, Euclidean, Kernel
from rayrbc.pieces.losses import Classifier, Loss


class Rule(NamedTuple):
    """How far each coordinate of a shard steps, on arrays and in the compiled loop alike."""

    kernel: Kernel
    constants: Vector  # L, or with `local` a ceiling for it
    local: bool
    overlap: float  # what local constants are multiplied by


def rules_for(problem: CompositeView, constants: str | float, shortening: float) -> Any:
    """A `Rule` on each shard. `shortening` multiplies all constants, and so does a delay."""
    loss, model, parts = problem.loss, problem.model, problem.parts
    is_bounded, is_local = loss.smoothness < math.inf, constants == "local"
    # The paper's constants for counts hold for any set of coordinates.
    is_estimated = is_local or (constants == "paper" and is_bounded)
    bounds = each(_curvature_bounds, parts)
    overlap = _overlap(problem, loss.typical_curvature() / bounds) if is_estimated else 1.0
    is_alone = overlap == 1 and model.has_terms and not model.has_groups
    varies = is_local and (not is_bounded or (isinstance(loss, Classifier) and is_alone))
    factor = overlap * shortening * (1.0 + problem.staleness)
    # A local constant already allows for the kernel's shape, shifted to suit the loss.
    kernel = Euclidean() if is_local else problem.kernel
    # A feature's weights in all classes move at once, which at most doubles their curvature.
    on_local = factor * min(loss.rows_a_sample, 2)
    return each(Rule, kernel, each(_fixed, parts, bounds, constants, factor), varies, on_local)


def _fixed(part: ColumnPart, bounds: Vector, constants: str | float, factor: float) -> Vector:
    plain: Array = constants
    if isinstance(constants, str) and part.loss.smoothness < math.inf:
        plain = bounds
    elif constants == "local":
        plain = math.inf
    elif constants == "paper":
        plain = part.loss.total if isinstance(part.loss, Poisson) else part.anchors
    return thinned(np.full(bounds.shape, plain * factor + LEAST_CONSTANT))


def _curvature_bounds(part: ColumnPart) -> Vector:
    """Along a coordinate, or within a group."""
    if part.groups is None:
        return part.metric
    loss, classes = part.loss, part.loss.rows_a_sample
    features = part.columns.features if isinstance(part.columns, PerClass) else part.columns
    weights = np.full(features.shape[0], loss.typical_curvature())
    weights *= 1.0 if loss.row_weights is None else loss.row_weights
    overlaps = group_overlaps(features, part.groups // classes, weights, part.metric[::classes])
    return part.metric * np.repeat(overlaps, np.diff(part.groups))


def _overlap(problem: CompositeView, weights: Array) -> float:
    """ω, such that a round's move is an average of moves that are ω times as long.

    It is the bound for the blocks of one round, or that for all columns if it is lower. `weights`
    are one over the columns' squared norms.
    """
    parts, matrix = problem.parts, problem.model.matrix
    at_once = 1 if problem.setup.mode == "sweeps" else problem.sampler.largest
    is_wide = problem.blocks < matrix.shape[1]
    alone = float(largest(each(_block_overlap, parts, weights))) if is_wide else 1.0
    if at_once == 1:
        return max(alone, 1.0)
    if problem.loss.smoothness == math.inf:
        of_all = float(total(each(_row_counts, parts, matrix.shape[0])).max())
    else:
        given = _row_weights(problem.loss)
        roots = 1.0 if given is None else np.sqrt(given)
        of_all = largest_eigenvalue(
            lambda u: roots * (matrix @ (weights * (matrix.T @ (roots * u)))),
            roots * (matrix @ (np.sqrt(weights) * each(probe, parts.span))),
        )
    return max(min(at_once * alone, of_all), 1.0)


def _block_overlap(part: ColumnPart, weights: Vector) -> float:
    """What the most entangled block needs when it moves alone."""
    ends, overlap = part.bounds // part.loss.rows_a_sample, 1.0
    is_bounded = part.loss.smoothness < math.inf
    if part.groups is not None and is_bounded:
        ends = np.searchsorted(part.groups, part.bounds)  # the weights allow for one group
    for at in np.flatnonzero(np.diff(ends) > 1):
        own = part.bounds[at : at + 2]
        matrix = part.columns.select(slice(*own))
        if is_bounded:
            matrix = weighted_rows(matrix, _row_weights(part.loss))
            found = coupling(matrix, weights[slice(*own)], slice(*(part.span.start + own)))
        else:
            found = row_counts(matrix).max()
        overlap = max(overlap, float(found))
    return overlap


def _row_counts(part: ColumnPart, height: int) -> Vector:
    counts = np.zeros(height)
    counts[part.columns.rows] = part.columns.row_counts()
    return counts


def _row_weights(loss: Loss) -> Vector | None:
    return None if loss.row_weights is None else np.repeat(loss.row_weights, loss.rows_a_sample)
