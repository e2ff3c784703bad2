"""Format 1 held composite problems in the user's variables, and did not watch for stalls."""

from typing import Any

import numpy as np

from rayrbc.engines.state import State, prefixed, under
from rayrbc.forms.composite.form import Composite, Minimisation
from rayrbc.migrations.imaging import adjusted as adjusted
from rayrbc.migrations.imaging import quirks_of as quirks_of
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.protocol import Setup

# Where the state of the recurrences is today.
KEYS = {f"shards/{key}": f"shards/own.{key}" for key in ("x", "previous", "drift", "best")}
KEYS |= {
    f"coordinator/{key}": f"coordinator/shared.{key}"
    for key in ("image", "age", "caution", "lowest", "restarted_at")
}
KEYS |= {"coordinator/drift_image": "coordinator/shared.drift_product"}
KEYS |= {"coordinator/drift_scale": "coordinator/shared.scale"}


def start_of(stored: StoredCheckpoint, problem: Minimisation) -> State:
    """A factorisation and a run of `projected_cg` keep only their point."""
    x = stored.state.get("shards/factors", stored.state.get("shards/descent.x"))
    return {} if x is None else {"x": x.ravel()}


def upgraded(
    stored: StoredCheckpoint, fresh: State, problem: Minimisation, method: Any, setup: Setup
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
