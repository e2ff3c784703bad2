"""Format 1 held composite problems in the user's variables, and did not watch for stalls."""

import math
from typing import Any

import numpy as np

from rayrbc.engines.state import State, prefixed, under
from rayrbc.forms.composite.form import Composite, Minimisation
from rayrbc.migrations.imaging import adjusted as adjusted
from rayrbc.migrations.imaging import quirks_of as quirks_of
from rayrbc.migrations.stored import Stored
from rayrbc.pieces.counts import CountLoss
from rayrbc.protocol import Problem, Setup
from rayrbc.solvers.linear_model import Fit

ROUNDING = 1e-11  # relative; far above what another order of summation changes
# Where the state of the recurrences is today.
KEYS = {f"shards/{key}": f"shards/own.{key}" for key in ("x", "previous", "drift", "best")}
KEYS |= {
    f"coordinator/{key}": f"coordinator/shared.{key}"
    for key in ("image", "drift_image", "age", "caution", "lowest", "restarted_at")
}
KEYS |= {"coordinator/drift_scale": "coordinator/shared.scale"}


def start_of(stored: Stored, problem: Minimisation) -> State:
    """A factorisation and a run of `projected_cg` keep only their point."""
    x = stored.state.get("shards/factors", stored.state.get("shards/descent.x"))
    return {} if x is None else {"x": x.ravel()}


def upgraded(
    stored: Stored, fresh: State, problem: Minimisation, method: Any, setup: Setup
) -> State:
    if start_of(stored, problem):
        return {}
    if "shards/x" not in stored.state:  # a user's method, whose keys have stayed
        return {key: held for key, held in stored.state.items() if key in fresh}
    assert isinstance(problem, Composite)
    state = _without_empty_columns(dict(stored.state), problem)
    if stored.format == 1:
        centring = problem.centring
        for key in {"shards/x", "shards/previous", "shards/best"} & set(state):
            state[key] = centring.inward(state[key])
        if "shards/drift" in state:
            state["shards/drift"] = centring.inward(state["shards/drift"], level=0.0)
        state["coordinator/image"] = state["coordinator/image"] - centring.level
    kept = {new: state[old] for old, new in KEYS.items() if old in state}
    kept["driver/updates"] = state["driver/updates"]
    return kept | dict.fromkeys(
        ("coordinator/round", "coordinator/began"), state["driver/iterations"]
    )


def _without_empty_columns(state: State, problem: Composite) -> State:
    """A run that began in format 1 kept the empty columns, which today's leaves out."""
    width = len(state["shards/x"])
    if width == problem.partition.dimension:
        return state
    own = {key: problem.placement.taken(held) for key, held in under("shards", state).items()}
    updates = np.array(state["driver/updates"] * problem.blocks // width)
    return state | prefixed("shards", own) | {"driver/updates": updates}


def gives_the_stored_values(problem: Problem, stored: Stored) -> bool:
    """Whether a composite problem is that of a checkpoint in format 1, though their digests differ.

    That digest covered the whole matrix in memory, and the last bits of the cold start and of a
    default `l1`. But the objective and the duality gap at a point depend on every entry of the data
    and on the penalty, and the stored `Ax` on their order.
    """
    state, first, last = stored.state, stored.history[0], stored.history[-1]
    x, z = state.get("shards/x"), state.get("coordinator/image")
    if not isinstance(problem, Composite) or x is None or z is None:
        return False
    blocks = problem.blocks if problem.kept is None else x.size
    rounds, updates = state["driver/iterations"], state["driver/updates"]
    if (z.size, x.size) != (problem.columns.shape[0], math.prod(problem.shape)):
        return False
    judge, centring, x = problem.judge_in_one_place(), problem.centring, problem.placement.taken(x)
    fit = Fit(judge.model, centring.inward(x))
    rounding = ROUNDING * (np.abs(z).max() + centring.cancelled(x))

    def shows(row: dict[str, float], point: Fit, *columns: str) -> bool:
        found = judge.measure(point)
        own = found.metrics | {"objective": found.objective or 0.0}
        return all(math.isclose(own.get(c, 0), row.get(c, 0), rel_tol=ROUNDING) for c in columns)

    if isinstance(problem.loss, CountLoss):  # whose cold start has no zeros
        is_shown = shows(first, judge.model.at_origin(), "objective")
    else:  # the first row tells nothing of a run that had a warm start
        rows = (first, judge.model.at_origin()), (last, fit)
        is_shown = any(shows(row, point, "objective", "duality_gap") for row, point in rows)
    return (
        is_shown
        and math.isclose(last["passes"] * blocks * rounds, last["iterations"] * updates)
        and np.abs(fit.z + centring.level - z).max() <= rounding
    )
