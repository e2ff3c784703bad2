"""Equations in formats 1 and 2."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.engines.state import State, prefixed, under
from rayrbc.forms.equation.form import Equation
from rayrbc.migrations import iterations
from rayrbc.migrations.primal_dual import start_of_a_game
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import evaluator
from rayrbc.pieces.operators.constants import constants_of
from rayrbc.pieces.operators.probes import Probe
from rayrbc.pieces.operators.splittings import Splitting, Tuning
from rayrbc.protocol import Setup

KEPT: tuple[str, ...] = ("start", "units", "retuner.tuning")
KEPT += ("control.cocoercivity", "control.lipschitz", "control.ceiling")


def start_of(stored: StoredCheckpoint, problem: Equation) -> dict[str, Vector]:
    if stored.algorithm == "pdhg":
        return start_of_a_game(stored, problem)
    return iterations.start_of(stored)


def upgraded(
    stored: StoredCheckpoint, fresh: State, problem: Equation, method: Any, setup: Setup
) -> State:
    """The papers' methods go on with their iterate, their constants and their safe point."""
    if stored.algorithm in iterations.ALGORITHMS:
        return iterations.upgraded(stored)
    if stored.algorithm == "pdhg":
        return {}
    if "coordinator/control.cocoercivity" not in stored.state:  # a user's method
        return stored.state
    old = under("coordinator", stored.state)
    if stored.format == 1:
        old |= _lacking_in_format_1(old, problem, "coordinator/retuner.tuning" in fresh)
    else:
        rows = stored.state["shards/history"].T
        old |= {"control.last": rows[:2], "control.safe": rows[2:4]}
    new = {key: old[key] for key in KEPT if key in old} | {"round": old["rounds"]}
    new |= {f"shared.{key}": value for key, value in old.items() if key.startswith("iterate.")}
    if "shards/point" in stored.state:  # in sweeps
        new["shared.iterate.anchor"] = stored.state["shards/point"]
    new["reference"] = old.get("gauge.reference", fresh["coordinator/reference"])

    # Points and values are now kept in the variables whose plain inner product suits the steps.
    scales, units = fresh["coordinator/scales"], old.get("units", np.empty(0))
    roots = np.sqrt(np.abs(scales))
    for name in ("control.last", "control.safe"):
        point, values = old[name]
        new |= {
            f"{name}.point": point / roots,
            f"{name}.values": values * scales / roots,
            f"{name}.size": np.array(np.linalg.norm(values * roots)),
            f"{name}.norm": np.array(np.linalg.norm(values / units[0] if units.size else values)),
        }
    return prefixed("coordinator", new)


def _lacking_in_format_1(old: State, problem: Equation, is_retuned: bool) -> State:
    """It kept no start, no units and no step of a splitting."""
    operator = problem.operator
    if isinstance(operator, Symmetrised):
        _check_start(operator, old["control.safe"], problem)
    if is_retuned and isinstance(operator, Splitting):
        return {"retuner.tuning": np.array(released_tuning(operator))}
    return {}


def released_tuning(residual: Splitting) -> Tuning:
    """A function was probed at the cold start, whatever the constraints."""
    forward, origin = residual.forward, residual.origin
    if isinstance(forward, Affine):
        return residual.tuning
    value: Any = evaluator(forward)(origin)
    distance = (1.0 + float(np.linalg.norm(origin))) * (1e-3 if value.dtype == np.float32 else 1e-6)
    probe = Probe(evaluator(forward), origin, value, distance)
    try:
        return residual.tuned_to(constants_of(forward, origin, residual.prox, probe))
    except InputError:  # so the run had a residual of another kind
        return residual.tuning


def _check_start(operator: Symmetrised, safe: Vector, problem: Equation) -> None:
    """The iterate is a correction to the warm start, and means nothing without it."""
    point, stored = safe
    centred = operator if problem.start is None else operator.centred_on(problem.start)
    noise = 1e-6 * np.abs(centred.offset) + 1e-12 * (abs(operator.matrix) @ np.abs(point))
    if np.linalg.norm(centred(point) - stored) > np.linalg.norm(noise):
        raise InputError(
            "This checkpoint of an earlier release does not hold its run's warm start. "
            "Resume it with the same start= as the run had."
        )
