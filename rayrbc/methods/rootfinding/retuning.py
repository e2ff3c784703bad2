"""A function's slopes where the run has got to may be nothing like those at its start."""

from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.equation.units import Units, better_units, retuned
from rayrbc.methods.rootfinding.access import Access
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.pieces.operators.base import Function, Operator
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.operators.probes import jacobian
from rayrbc.pieces.operators.splittings import ForwardBackwardForward, Splitting, Tuning
from rayrbc.pieces.prox import projection

FIRST_WAIT = 12  # reviews; it doubles whenever a survey finds nothing new
GOOD_GAIN = 0.01  # over a wait; such a run is left alone
CHANGED = 4.0  # the ratio of two constants that is worth a restart
LARGEST_DIFFERENCED = 200  # the dimension up to which the Jacobian gives units


class Retuner:
    """Surveys the function again when progress is slow, and finds new steps and units."""

    saved = keys("tuning", "wait", "due", "size")

    def __init__(self, operator: Operator, constants: Constants) -> None:
        self.residual = None
        self.tuning = np.array([0.0, constants.cocoercivity, constants.lipschitz])
        if isinstance(operator, Splitting):
            self.residual = operator.replaced(operator=None)  # the data stay with the shards
            self.tuning = np.array(operator.tuning)
        self.wait = self.due = FIRST_WAIT
        self.size = 0.0  # of the residual when the wait began

    @classmethod
    def of(cls, operator: Operator, constants: Constants) -> "Retuner | None":
        is_fixed = isinstance(operator, Splitting) and not operator.can_be_retuned
        return None if is_fixed else cls(operator, constants)

    def is_due(self, reviews: int, size: float) -> bool:
        if reviews < self.due:
            return False
        before, self.size, self.due = self.size, size, reviews + self.wait
        return size > GOOD_GAIN * before

    def survey(
        self, access: Access, x: Vector, lipschitz: float
    ) -> tuple[Vector, Constants, float] | None:
        """Retune, unless all is as before and the step still goes by nearly this constant.

        Return the point that now stands for `x`, the new operator's constants, and the factor by
        which the units of its values have grown.
        """
        forward = Function(access.forward, x.size)
        plain = self.residual.replaced(operator=forward) if self.residual else forward
        found = self._units(access, x)
        try:
            operator, constants = self._tuned(plain, x, found)
        except InputError:  # no room for probes here
            return None
        tuning = operator.tuning if isinstance(operator, Splitting) else self._bare(constants)
        telling = 0 if self.residual else 2  # the splitting's step, or else the Lipschitz constant
        ratio = tuning[telling] / self.tuning[telling]
        is_same = found is access.units and 1 / CHANGED < ratio < CHANGED
        if is_same and lipschitz < CHANGED**2 * constants.lipschitz:
            self.due += self.wait
            self.wait *= 2
            return None
        self.due += FIRST_WAIT - self.wait
        self.tuning, self.wait = np.array(tuning), FIRST_WAIT
        access.units = found
        self.apply(access)
        growth = ratio if isinstance(operator, ForwardBackwardForward) else 1.0
        return operator.lift(access.scaled(x)), constants, growth

    def apply(self, access: Access) -> None:
        access.team.tell(RowOwner.retune, access.units, Tuning(*self.tuning.tolist()))

    def _units(self, access: Access, x: Vector) -> Units | None:
        current = access.units
        prox, second = access.criteria.prox, access.criteria.second
        if x.size > LARGEST_DIFFERENCED or second or (prox and not prox.coordinatewise(x.size)):
            return current
        slopes = jacobian(access.forward, x, projection(prox))
        if current and not better_units(current.of_matrix(slopes), False):
            return current
        return better_units(slopes, False)

    def _tuned(self, plain: Operator, x: Vector, units: Units | None) -> tuple[Operator, Constants]:
        operator, z = retuned(plain, units, Tuning(*self.tuning)), x / units.columns if units else x
        if not isinstance(operator, Splitting):
            return operator, constants_of(operator, z)
        inner = operator.constants_at(z).as_if_cocoercive()
        tuning = operator.tuned_to(inner)
        constants = replace(inner, cocoercivity=tuning.cocoercivity, lipschitz=tuning.lipschitz)
        return operator.replaced(tuning=tuning), constants

    @staticmethod
    def _bare(constants: Constants) -> Tuning:
        return Tuning(0.0, constants.cocoercivity, constants.lipschitz)
