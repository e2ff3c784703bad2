"""The primal-dual methods in format 1, which did not save the scales that their state was in."""

from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Vector
from rayrbc.engines.state import State
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.linalg.scaling import even_norms, undo_units, undo_units_above
from rayrbc.linalg.spread import Spread
from rayrbc.methods.primal_dual.steps import diagonal_metric
from rayrbc.migrations.stored import Stored
from rayrbc.protocol import Setup


def upgraded(
    stored: Stored,
    fresh: State,
    problem: LinearlyConstrained,
    method: Any,
    setup: Setup,
) -> State:
    """The run goes on with its old scales. Its duals were in them, and `x` was counted from 0."""
    if stored.format > 1:
        return stored.state
    state = stored.state
    partition, origin = problem.partition, problem.program.origin
    rows, columns = _scales(problem) if method.scale else map(np.ones, problem.matrix.shape)
    constants, metric = diagonal_metric(
        problem.program.matrix, partition, setup.sampler, rows, columns
    )
    marginals = np.repeat(setup.sampler.with_constants(constants).marginals, partition.sizes)
    changed = {
        "coordinator/first_step": state["coordinator/epoch_step"],
        "coordinator/constants": constants,
        "coordinator/duals.policy": np.array(method.policy(problem.costs, metric, marginals)),
        "coordinator/duals.table": np.c_[rows[:, None] * state["coordinator/duals.table"], rows**2],
        "coordinator/duals.anchor": rows * state["coordinator/duals.anchor"],
        "shards/x": state["shards/x"] - origin,
        "shards/anchor": state["shards/anchor"] - origin,
        "shards/metric": metric,
        "shards/marginals": marginals,
    }
    watch = {key: value for key, value in fresh.items() if key.startswith("coordinator/watch.")}
    return state | watch | changed


def _scales(problem: LinearlyConstrained) -> tuple[Vector, Vector]:
    """`b` and the costs counted as one more column and row."""
    matrix, costs = problem.matrix, problem.costs
    slopes = abs(costs.linear) + costs.l1
    parts = [[matrix, problem.rhs[:, None]], [slopes[None, :], np.zeros((1, 1))]]
    sparse = scipy.sparse.issparse(matrix)
    sizes = Spread.of(scipy.sparse.block_array(parts, format="csc") if sparse else np.block(parts))
    rows, columns = undo_units(sizes)
    rows, columns = undo_units_above(sizes, rows / 1e-5, columns)
    rows, columns = even_norms(sizes, columns, [span for span, _ in costs.maps])
    return rows[:-1], columns[:-1]
