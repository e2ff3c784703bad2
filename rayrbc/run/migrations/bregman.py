"""Format 1 held composite problems in the user's variables, and did not watch for stalls."""

from rayrbc.engines.state import State
from rayrbc.forms.composite.form import Composite, Minimisation


def upgraded(state: State, fresh: State, problem: Minimisation) -> State:
    added = tuple(f"coordinator/{key}" for key in ("watch.", "coordinates", "spent", "wide_credit"))
    state = {key: held for key, held in fresh.items() if key.startswith(added)} | state
    if not isinstance(problem, Composite):
        return state
    centring = problem.centring
    for key in {"shards/x", "shards/previous", "shards/best"} & set(state):
        state[key] = centring.inward(state[key])
    if "shards/drift" in state:
        state["shards/drift"] = centring.inward(state["shards/drift"], level=0.0)
    if "coordinator/image" in state:
        state["coordinator/image"] = state["coordinator/image"] - centring.level
    return state
