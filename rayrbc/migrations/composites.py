"""Whether a composite problem is that of a checkpoint in format 1.

That digest covered the whole matrix in memory with its empty columns, and the last bits of the cold
start and of a default `l1`. So the problem is made again as it was then.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix
from rayrbc.core.blocks import Partition
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.linalg.columns import Stored
from rayrbc.migrations.digests import format_1_digest
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.prox import ElasticNet
from rayrbc.problems.regression.in_parts import InParts
from rayrbc.protocol import Problem
from rayrbc.readers.matrices import read_matrix
from rayrbc.readers.samples import prepare, without_column

ROUNDING = 1e-11  # relative; far above what another order of summation changes
LAST_BITS = (0, 1, -1, 2, -2, 3, -3, 4, -4)  # by which another processor's default `l1` may differ


def is_that_of(stored: StoredCheckpoint, problem: Problem) -> bool:
    if not isinstance(problem, Composite) or isinstance(problem, InParts):
        return False
    if isinstance(problem.loss, CountLoss) and _gives_the_stored_values(problem, stored):
        return True
    return stored.identity["problem"] in map(format_1_digest, _as_released(problem))


def _as_released(problem: Composite) -> Iterator[Composite]:
    """Each way in which the same arguments may have come out."""
    is_regression = "penalty" in problem.sources
    has_newer_penalty = "penalty_weights, positive or groups" in problem.sources
    if not isinstance(problem.columns, Stored) or has_newer_penalty:
        return
    for matrix in _with_either_index(_whole_matrix(problem)):
        released = copy.copy(problem)
        released.columns = Stored(matrix)
        if is_regression:
            yield from _regressions(released, matrix)
        elif isinstance(loss := problem.loss, CountLoss):
            sums = matrix.T @ loss.anchor
            unexplained = max(loss.total - float(loss.anchor @ loss.offset), 0.01 * loss.total)
            start = unexplained / len(sums) / np.where(sums > 0, sums, np.inf)
            released.origin = problem.nearest(start)
            yield released


def _whole_matrix(problem: Any) -> Matrix:
    if isinstance(columns := problem.columns, Streamed):
        matrix = read_matrix(str(columns.file.source))
        if columns.file.left_out is not None:
            matrix = without_column(matrix, columns.file.left_out)
        return Stored(prepare(matrix, columns.scales is not None, columns.intercept)).matrix
    if problem.kept is None:
        return columns.matrix
    filled, lengths = columns.matrix, np.zeros(math.prod(problem.shape), int)
    lengths[problem.kept] = np.diff(filled.indptr)
    stored = filled.data, filled.indices, np.append(0, lengths.cumsum())
    return scipy.sparse.csc_array(stored, (filled.shape[0], len(lengths)))


def _with_either_index(matrix: Matrix) -> Iterator[Matrix]:
    if not scipy.sparse.issparse(matrix):
        yield matrix
        return
    for kind in (np.int32, np.int64):
        typed = copy.copy(matrix)
        typed.indices, typed.indptr = matrix.indices.astype(kind), matrix.indptr.astype(kind)
        yield typed


def _regressions(problem: Any, matrix: Matrix) -> Iterator[Composite]:
    """It changes the `problem` from one to the next."""
    (named_l1, l2, intercept), (height, width) = problem.sources["penalty"], matrix.shape
    if problem.kept is not None:
        problem.partition, problem.blocks = Partition(width, width), width
        problem.origin = problem.placement.widened(problem.origin)
    strengths = [problem.strengths["l1"]]
    if named_l1 is None and not l2:
        slopes = problem.loss.gradient(np.full(height, problem.origin[-1]))
        layouts = [matrix] if scipy.sparse.issparse(matrix) else [matrix.copy("C"), matrix]
        found = [0.1 * float(np.abs(one.T @ slopes).max()) for one in layouts]
        strengths = [max(l1 + bits * math.ulp(l1), 0.0) for bits in LAST_BITS for l1 in found]
    charged: Any = np.append(np.ones(width - 1), 0.0) if intercept else 1.0
    for l1 in dict.fromkeys(strengths):
        problem.penalty = ElasticNet(l1 * charged, l2 * charged)
        problem.terms = problem.penalty.coordinatewise(width)
        yield problem


def _gives_the_stored_values(problem: Composite, stored: StoredCheckpoint) -> bool:
    """For counts, whose cold start each kind of processor rounds in its own way.

    It has no zeros, so the objective there depends on every entry of the data, and the stored `Ax`
    on their order.
    """
    state, first, last = stored.state, stored.history[0], stored.history[-1]
    x, z = state.get("shards/x"), state.get("coordinator/image")
    if x is None or z is None or (z.size, x.size) != problem.columns.shape:
        return False
    columns, loss, origin = problem.columns.built(), problem.loss, problem.origin
    objective = loss.value(columns.apply(origin) + loss.offset) + problem.penalty.value(origin)
    rounds, updates = state["driver/iterations"], state["driver/updates"]
    return (
        math.isclose(last["passes"] * problem.blocks * rounds, last["iterations"] * updates)
        and np.abs(columns.apply(x) + loss.offset - z).max() <= ROUNDING * np.abs(z).max()
        and math.isclose(objective, first["objective"], rel_tol=ROUNDING)
    )
