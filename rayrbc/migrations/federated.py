"""Federated checkpoints of format 1, which centred no columns and saved no constants."""

from typing import Any

import numpy as np

from rayrbc.engines.state import State
from rayrbc.migrations.stored import Stored
from rayrbc.protocol import Setup


def upgraded(stored: Stored, fresh: State, problem: Any, method: Any, setup: Setup) -> State:
    if stored.format > 1:
        return stored.state
    state = stored.state
    added = [f"coordinator/{key}" for key in ("constants", "reference", "jumps")]
    estimated = {key: fresh[key] for key in added if key in fresh}
    extra_rounds = state["coordinator/traffic.rounds"] - state["coordinator/round"]
    requests = extra_rounds * len(fresh["coordinator/constants"])
    return (
        state
        | estimated
        | {
            "coordinator/traffic.client_requests": state["coordinator/traffic.client_updates"]
            + requests,
            "coordinator/shifts": np.zeros_like(fresh["coordinator/shifts"]),
            "coordinator/watch.lowest": np.array(np.inf),  # it was measured in another way
        }
    )
