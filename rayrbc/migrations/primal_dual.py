"""Programs and matrix games in formats 1 and 2.

`primal_dual` with all blocks ran what is now `pdhg`. Algorithm 2 kept its prices as
`y = base + total·u` in a table, which in format 1 was in scales that were not saved.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.blocks import Partition
from rayrbc.engines.state import State, prefixed, under
from rayrbc.forms.constrained.form import default_blocks
from rayrbc.methods import PDHG
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.pieces.costs import TERMS
from rayrbc.protocol import Method, Setup

HALPERN_PRICES, HALPERN_SLACKS = 0, 6  # rows of its table


def quirks_of(stored: StoredCheckpoint, problem: Any) -> set[str]:
    found = {
        "primal_dual_is_pdhg": "coordinator/table" in stored.state,
        "matrix_is_held": stored.format == 1 and problem.file,  # it was known by its entries
        "cones_are_maps": problem.costs.cones,
    }
    return {quirk for quirk, holds in found.items() if holds}


def adjusted(quirks: Sequence[str], problem: Any, method: Any) -> tuple[Any, Method]:
    if "matrix_is_held" in quirks:
        problem = copy.copy(problem)
        problem.matrix, problem.file = problem.matrix, None
    if "cones_are_maps" in quirks:
        problem = _with_cones_as_maps(problem)
    if "primal_dual_is_pdhg" in quirks and method.name == "primal_dual":
        method = PDHG(dual_step=method.dual_step, scale=method.scale)
    return problem, method


def _with_cones_as_maps(problem: Any) -> Any:
    """A block with a cone had one proximal map, and by default there often was only one block."""
    problem, width, penalty = copy.copy(problem), problem.partition.dimension, problem._penalty
    if problem._named_blocks is None and not problem.costs.smooth:
        problem.partition = Partition(width, default_blocks(penalty, width))
        problem.blocks = len(problem.partition)
    terms, maps = {name: getattr(problem.costs, name).copy() for name in TERMS}, []
    for span in map(problem.partition.__getitem__, range(problem.blocks)):
        prox, size = penalty.restrict(span, width), span.stop - span.start
        if prox.coordinatewise(size) is None:
            maps.append((span, prox))
            terms["l1"][span], terms["lower"][span], terms["upper"][span] = 0.0, -np.inf, np.inf
            terms["l2"][span] = terms["l2"][span].min()
    problem.costs = replace(problem.costs, **terms, maps=maps, cones=None)
    vars(problem).pop("program", None)
    return problem


def start_of(stored: StoredCheckpoint, problem: Any) -> dict[str, Vector]:
    """Format 2 counted a built-in method's `x` from the origin at which slacks close their rows."""
    state = stored.state
    if "coordinator/table" in state:
        table, (rows, columns, entries) = state["coordinator/table"], problem.program.slacks
        x, y = state["shards/target"] + problem.program.origin, table[HALPERN_PRICES]
        x[columns] += table[HALPERN_SLACKS, rows] / entries
    elif "coordinator/duals.table" in state:
        x = state["shards/x"] + (problem.program.origin if stored.format > 1 else 0.0)
        table, total = state["coordinator/duals.table"], state["coordinator/duals.clock"][1]
        y = table[:, 0] + total * table[:, 1]
        if stored.format == 1:
            y *= _row_scales(table[:, 1], x, problem)
    else:
        return {}
    return {"lifted": x, "y": y[: problem.answer.rows], "lifted_y": y}


def upgraded(
    stored: StoredCheckpoint, fresh: State, problem: Any, method: Any, setup: Setup
) -> State:
    """What the start does not give: a user's own state, and Algorithm 2's steps and averages."""
    state = stored.state
    if "coordinator/round" in state:
        return _counted_from_the_origin(state, problem)
    if "coordinator/duals.table" not in state:
        return {}
    kept = {"coordinator/round": state["driver/iterations"]}
    if stored.format == 1 and method.scale:  # its steps were for other scales
        return kept
    old = under("coordinator", state)
    step, total, summed_steps, moment = old["duals.clock"]
    shared = {
        "step": step,
        "total": total,
        "epoch_step": old["epoch_step"],
        "summed_steps": summed_steps,
        "summed_y": old["duals.table"][:, :3] @ [summed_steps, moment, 1.0],
    }
    shared = {f"shared.{name}": np.asarray(value) for name, value in shared.items()}
    return kept | prefixed("coordinator", shared) | {"shards/own.lag": state["shards/lag"]}


def start_of_a_game(stored: StoredCheckpoint, problem: Any) -> dict[str, Vector]:
    """`pdhg` goes on from its strategies alone."""
    return dict(problem.criteria.arrays_of(stored.state["coordinator/strategies"]))


def _row_scales(scaled_residual: Vector, x: Vector, problem: Any) -> Vector:
    """The stored residual over the true one. A row that is met exactly gets a usual scale."""
    program = problem.program
    residual = problem.matrix @ (x - program.origin) - program.judge.rhs
    tells = residual * scaled_residual > 0
    scales = scaled_residual[tells] / residual[tells]
    found = np.full(len(residual), np.median(scales) if scales.size else 1.0)
    found[tells] = scales
    return found


def _counted_from_the_origin(state: State, problem: Any) -> State:
    """A user's method saw the user's variables. In `own.x`, a type's code leads each block."""
    if not (origin := problem.program.origin).any():
        return state
    x = state["shards/own.x"] - np.insert(origin, problem.partition.bounds[:-1], 0.0)
    product = state["coordinator/shared.image"] - problem.matrix @ origin
    return state | {"shards/own.x": x, "coordinator/shared.image": product}
