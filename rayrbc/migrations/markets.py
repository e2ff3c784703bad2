"""`ppdlmp` in formats 1 and 2, whose state is today's under other keys."""

from typing import Any

import numpy as np

from rayrbc.engines.state import State
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.protocol import Setup

SHARED = ("prices", "steps", "bids", "quotes", "average", "averaged", "reviews")


def upgraded(
    stored: StoredCheckpoint, fresh: State, problem: Any, method: Any, setup: Setup
) -> State:
    state, sizes = stored.state, [len(one.units) for one in problem.participants]
    shared = {f"coordinator/shared.{name}": state[f"coordinator/{name}"] for name in SHARED}
    x = np.insert(state["shards/x"], np.cumsum([0, *sizes[:-1]]), ord("d"))  # each block's type
    return state | shared | {"shards/own.x": x, "coordinator/round": state["driver/iterations"]}
