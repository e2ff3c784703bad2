"""A function's slopes where the run has got to may be nothing like those at its start."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.equation.judge import EquationJudge
from rayrbc.forms.equation.units import EquationUnits, better_units, retuned
from rayrbc.pieces.operators.base import Function, Operator
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.operators.probes import jacobian
from rayrbc.pieces.operators.splittings import ForwardBackwardForward, Splitting, Tuning
from rayrbc.pieces.prox import projection

FIRST_WAIT = 12  # reviews; it doubles whenever a probe finds nothing new
GOOD_GAIN = 0.01  # over a wait; such a run is left alone
CHANGED = 4.0  # the ratio of two constants that is worth a restart
LARGEST_DIFFERENCED = 200  # the dimension up to which the Jacobian gives units


class Retuning(NamedTuple):
    units: EquationUnits | None
    constants: Constants
    point: Vector  # that now stands for `x`
    growth: float  # of the units of the operator's values


class Retuner:
    """Probes the function again when progress is slow, and finds new steps and units."""

    saved = keys("tuning", "wait", "since", "size")

    def __init__(self, operator: Operator, constants: Constants) -> None:
        self.splitting, self.tuning = None, np.array(_tuning_of(operator, constants))
        if isinstance(operator, Splitting):
            self.splitting = operator.replaced(operator=None)  # the data stay with the shards
        self.wait = FIRST_WAIT
        self.since, self.size = 0, 0.0  # the review and the residual at which the wait began

    def is_due(self, reviews: int, size: float) -> bool:
        if reviews < self.since + self.wait:
            return False
        before, self.since, self.size = self.size, reviews, size
        return size > GOOD_GAIN * before

    def probe(
        self, judge: EquationJudge, x: Vector, units: EquationUnits | None, lipschitz: float
    ) -> Retuning | None:
        """What suits `x`. None if little has changed, and no retreats have raised `lipschitz`."""
        forward, found = Function(judge.forward, x.size), _units_at(judge, x, units)
        plain = self.splitting.replaced(operator=forward) if self.splitting else forward
        point = x / found.columns if found else x
        try:
            operator, constants = _tuned(retuned(plain, found, Tuning(*self.tuning)), point)
        except InputError:  # no room for probes here
            return None
        new, old = _tuning_of(operator, constants), Tuning(*self.tuning)
        ratio = new.step / old.step if self.splitting else new.lipschitz / old.lipschitz
        is_same = found is units and 1 / CHANGED < ratio < CHANGED
        if is_same and lipschitz < CHANGED**2 * constants.lipschitz:
            self.wait *= 2
            return None
        self.tuning, self.wait = np.array(new), FIRST_WAIT
        growth = ratio if isinstance(operator, ForwardBackwardForward) else 1.0
        return Retuning(found, constants, operator.lift(point), growth)


def _units_at(judge: EquationJudge, x: Vector, units: EquationUnits | None) -> EquationUnits | None:
    prox, second = judge.criteria.prox, judge.criteria.second
    if x.size > LARGEST_DIFFERENCED or second or (prox and not prox.coordinatewise(x.size)):
        return units
    slopes = jacobian(judge.forward, x, projection(prox))
    if units and not better_units(units.of_matrix(slopes), False):
        return units
    return better_units(slopes, False)


def _tuned(operator: Operator, point: Vector) -> tuple[Operator, Constants]:
    if not isinstance(operator, Splitting):
        return operator, constants_of(operator, point)
    inner = operator.constants_at(point).as_if_cocoercive()
    tuning = operator.tuned_to(inner)
    constants = replace(inner, cocoercivity=tuning.cocoercivity, lipschitz=tuning.lipschitz)
    return operator.replaced(tuning=tuning), constants


def _tuning_of(operator: Operator, constants: Constants) -> Tuning:
    if isinstance(operator, Splitting):
        return operator.tuning
    return Tuning(0.0, constants.cocoercivity, constants.lipschitz)
