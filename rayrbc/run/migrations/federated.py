"""Federated checkpoints of format 1, which centred no columns and saved no constants."""

import numpy as np

from rayrbc.engines.state import State


def upgraded(state: State, fresh: State) -> State:
    added = [f"coordinator/{key}" for key in ("constants", "reference", "jumps")]
    estimated = {key: fresh[key] for key in added if key in fresh}
    return (
        state
        | estimated
        | {
            "coordinator/shifts": np.zeros_like(fresh["coordinator/shifts"]),
            "coordinator/watch.lowest": np.array(np.inf),  # it was measured in another way
        }
    )
