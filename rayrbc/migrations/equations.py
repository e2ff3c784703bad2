"""Equations in format 1, which kept no start, no units and no step of a splitting."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.engines.state import State, prefixed, under
from rayrbc.forms.equation.form import Equation
from rayrbc.migrations import iterations
from rayrbc.migrations.primal_dual import start_of_a_game
from rayrbc.migrations.stored import Stored
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import evaluator
from rayrbc.pieces.operators.constants import constants_of
from rayrbc.pieces.operators.probes import Probe
from rayrbc.pieces.operators.splittings import Splitting, Tuning
from rayrbc.protocol import Setup


def start_of(stored: Stored, problem: Equation) -> dict[str, Vector]:
    if stored.algorithm == "pdhg":
        return start_of_a_game(stored, problem)
    return iterations.start_of(stored)


def upgraded(stored: Stored, fresh: State, problem: Equation, method: Any, setup: Setup) -> State:
    """The coordinator held all vectors, which are now with the shards."""
    if stored.algorithm in iterations.ALGORITHMS:
        return iterations.upgraded(stored)
    if stored.algorithm == "pdhg":
        return {}
    if stored.format > 1:
        return stored.state
    state = stored.state
    old, operator = under("coordinator", state), problem.operator
    if isinstance(operator, Symmetrised):
        _check_start(operator, old["control.safe"], problem)
    later = ("start", "units", "gauge.", "progress.", "retuner.", "extrapolation.")
    new = {
        key: value for key, value in under("coordinator", fresh).items() if key.startswith(later)
    }
    if "retuner.tuning" in new and isinstance(operator, Splitting):
        new["retuner.tuning"] = np.array(released_tuning(operator))
    if isinstance(operator, Splitting):  # no residual was taken to have an energy
        new["extrapolation.symmetric"] = np.array(False)
    new["control.safe_norm"] = np.array(np.linalg.norm(old["control.safe"][1]))
    vectors = ("control.last", "control.safe", "extrapolation.moves", "extrapolation.changes")
    shards = {"history": np.vstack([old[key] for key in vectors if key in old]).T}
    if setup.mode == "sweeps":
        shards["point"] = old["iterate.anchor"]
    return prefixed("coordinator", new) | state | prefixed("shards", shards)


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
