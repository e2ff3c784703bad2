"""From a checkpoint of an earlier format to today's run.

Such a run goes on from its point, duals and counters, and from the state of its paper's recurrence.
Heuristics start afresh. Each family's module may define these, which default to no change:

- `quirks_of(stored, problem)`: words for what the run's arguments meant then, and do no longer.
  Later checkpoints of that run keep them.
- `adjusted(quirks, problem, method)`: the problem and the method that those arguments stood for.
- `start_of(stored, problem)`: a warm start, from which today's run makes its `fresh` state.
- `upgraded(stored, fresh, problem, method, setup)`: the entries that replace the fresh ones.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from rayrbc.core.arrays import Vector
from rayrbc.engines.state import State
from rayrbc.forms.composite.form import Minimisation
from rayrbc.forms.constrained.form import LinearlyConstrained
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.market.form import Market
from rayrbc.methods.fedavg import FedAvg
from rayrbc.migrations import bregman, composites, equations, federated, markets, primal_dual
from rayrbc.migrations.digests import format_1_digest
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.protocol import Method, Problem, Setup

FAMILIES = {
    Minimisation: bregman,
    Federated: federated,
    Equation: equations,
    LinearlyConstrained: primal_dual,
    Market: markets,
}


def quirks_of(stored: StoredCheckpoint, problem: Problem) -> list[str]:
    return sorted(_step("quirks_of", problem, (), stored, problem))


def adjusted(quirks: Sequence[str], problem: Problem, method: Method) -> tuple[Problem, Method]:
    problem, method = _step("adjusted", problem, (problem, method), quirks, problem, method)
    return problem, method


def start_of(stored: StoredCheckpoint, problem: Problem) -> Mapping[str, Vector]:
    return dict(_step("start_of", problem, {}, stored, problem))


def upgraded(
    stored: StoredCheckpoint, fresh: State, problem: Problem, method: Method, setup: Setup
) -> State:
    counters = {key: stored.state[key] for key in ("driver/iterations", "driver/updates")}
    counters["driver/work"] = 1.0 * counters["driver/updates"]  # all that is known of it
    kept = _step("upgraded", problem, stored.state, stored, fresh, problem, method, setup)
    return fresh | counters | dict(kept)


def as_digested(method: Method) -> Method:
    """Five local steps were FedAvg's default, and a digest leaves defaults out."""
    if isinstance(method, FedAvg) and method.local_steps == 5:
        return replace(method, local_steps=None)
    return method


def format_1_identity(stored: StoredCheckpoint, problem: Problem, settings: Any) -> dict[str, Any]:
    """As format 1 would have stored it. `settings` gives the other aspects, by a digest."""
    own = {"problem": format_1_digest(problem)} | dict(settings(format_1_digest))
    differs = own["problem"] != stored.identity["problem"]
    if differs and composites.is_that_of(stored, problem):
        own["problem"] = stored.identity["problem"]
    return own


def _step(name: str, problem: Problem, default: Any, *arguments: Any) -> Any:
    family = next((module for form, module in FAMILIES.items() if isinstance(problem, form)), None)
    return getattr(family, name)(*arguments) if hasattr(family, name) else default
