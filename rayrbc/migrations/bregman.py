"""Format 1 held composite problems in the user's variables, and did not watch for stalls."""

import math
from typing import Any

import numpy as np

from rayrbc.engines.state import State
from rayrbc.forms.composite.form import Composite, Minimisation
from rayrbc.migrations.imaging import adjusted as adjusted
from rayrbc.migrations.imaging import quirks_of as quirks_of
from rayrbc.migrations.stored import Stored
from rayrbc.pieces.counts import CountLoss
from rayrbc.protocol import Problem, Setup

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
    state = dict(stored.state)
    if "shards/x" not in state:  # a user's method, whose keys have stayed
        return {key: held for key, held in state.items() if key in fresh}
    if stored.format == 1 and isinstance(problem, Composite):
        centring = problem.centring
        for key in {"shards/x", "shards/previous", "shards/best"} & set(state):
            state[key] = centring.inward(state[key])
        if "shards/drift" in state:
            state["shards/drift"] = centring.inward(state["shards/drift"], level=0.0)
        state["coordinator/image"] = state["coordinator/image"] - centring.level
    kept = {new: state[old] for old, new in KEYS.items() if old in state}
    return kept | dict.fromkeys(
        ("coordinator/round", "coordinator/began"), state["driver/iterations"]
    )


def gives_the_stored_values(problem: Problem, stored: Stored) -> bool:
    """Whether a problem with counts is the checkpoint's, though their digests differ.

    The digest covered the cold start, which each kind of processor rounds in its own way. But the
    objective there depends on every entry of the data, and the stored `Ax` on their order.
    """
    state, first, last = stored.state, stored.history[0], stored.history[-1]
    if not (isinstance(problem, Composite) and isinstance(problem.loss, CountLoss)):
        return False
    x, image = state.get("shards/x"), state.get("coordinator/image")
    columns, loss = problem.columns.built(), problem.loss
    if x is None or image is None or (image.size, x.size) != columns.shape:
        return False
    origin, rounds, updates = problem.origin, state["driver/iterations"], state["driver/updates"]
    objective = loss.value(columns.apply(origin) + loss.offset) + problem.penalty.value(origin)
    return (
        math.isclose(last["passes"] * problem.blocks * rounds, last["iterations"] * updates)
        and np.abs(columns.apply(x) + loss.offset - image).max() <= ROUNDING * np.abs(image).max()
        and math.isclose(objective, first["objective"], rel_tol=ROUNDING)
    )
