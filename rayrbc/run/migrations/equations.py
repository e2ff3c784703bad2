"""Equations in format 1, which kept no start, no units and no step of a splitting."""

from typing import Any

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.engines.state import State
from rayrbc.forms.equation.form import Equation
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import evaluator
from rayrbc.pieces.operators.constants import constants_of
from rayrbc.pieces.operators.probes import Probe
from rayrbc.pieces.operators.splittings import Splitting, Tuning


def upgraded(state: State, fresh: State, problem: Equation) -> State:
    operator, added = problem.operator, {}
    if isinstance(operator, Symmetrised):
        _check_start(operator, state, problem)
    if "coordinator/retuner.tuning" in fresh and isinstance(operator, Splitting):
        added["coordinator/retuner.tuning"] = np.array(released_tuning(operator))
    later = ("start", "units", "reference", "refused", "progress.", "retuner.")
    kept = {key: v for key, v in fresh.items() if key.partition("/")[2].startswith(later)}
    return kept | added | state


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


def _check_start(operator: Symmetrised, state: State, problem: Equation) -> None:
    """The iterate is a correction to the warm start, and means nothing without it."""
    point, stored = state["coordinator/control.safe"]
    centred = operator if problem.start is None else operator.centred_on(problem.start)
    noise = 1e-6 * np.abs(centred.offset) + 1e-12 * (abs(operator.matrix) @ np.abs(point))
    if np.linalg.norm(centred(point) - stored) > np.linalg.norm(noise):
        raise InputError(
            "This checkpoint of an earlier release does not hold its run's warm start. "
            "Resume it with the same start= as the run had."
        )
