"""An equation as the methods iterate on it: without constraints, and in variables of its own."""

from dataclasses import dataclass, field, replace

import numpy as np

from rayrbc.core.arrays import Device, Vector
from rayrbc.forms.equation.calibration import ScaledConstants, calibrate
from rayrbc.forms.equation.residuals import WELL_ALIGNED, residual_of
from rayrbc.forms.equation.units import UNEVEN, EquationUnits, better_units, spread
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.operators.splittings import ForwardBackward, Splitting, forward_of
from rayrbc.pieces.prox import Prox

BEYOND_WEAK_MINTY = -0.2  # below this `βL`, not even OG is sure to converge
SYMMETRISED = "The system was solved as G Gᵀ z + g = 0, with x = Gᵀ z."
LARGEST_RESCALED = 3e7  # entries; finding the units takes three more copies of them


@dataclass
class Formulation:
    """`operator(point) = 0`, where `x` is what `operator.recover` returns, times the units.

    With a `prox`, the inclusion is left as it was posed, for a method that applies the map itself.
    """

    operator: Operator
    origin: Vector
    first: Vector  # the point where a run begins; for a cold start, `origin` itself
    probed_at: Vector
    units: EquationUnits | None = None
    prox: Prox | None = None
    reference: float = 0.0  # the norm of the cold start's residual, if no point here has it
    _calibrations: dict[bool, ScaledConstants] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        return [SYMMETRISED] if isinstance(self.operator, Symmetrised) else []

    @property
    def summary(self) -> dict[str, float | str | bool]:
        """It names the splitting whose residual a run shows."""
        kind = ForwardBackward if self.prox else type(self.operator)
        return {"splitting": kind.__name__} if issubclass(kind, Splitting) else {}

    def starting_at(self, x: Vector | None) -> "Formulation":
        """For a run from the user's `x`. A function starts where it has been probed."""
        if x is None:
            return self
        operator, point = self.operator, x / self.units.columns if self.units else x
        if isinstance(operator, Symmetrised):
            offset = operator.offset / self.units.rows if self.units else operator.offset
            reference = float(np.linalg.norm(offset))
            return replace(self, operator=operator.centred_on(point), reference=reference)
        is_function = not isinstance(forward_of(operator), Affine)
        return replace(self, first=operator.lift(self.probed_at if is_function else point))

    def calibration(self, rescale: bool, with_responses: bool = False) -> ScaledConstants | None:
        """The operator's constants, or None if only the workers will hold enough to find them."""
        operator, point = self.operator, self.probed_at
        if isinstance(operator, Affine) and not operator.is_loaded:
            return None
        if rescale not in self._calibrations:
            if isinstance(operator, Affine):
                found = calibrate(operator, point, operator.diagonal() if rescale else None)
            else:
                found = ScaledConstants(self._constants(), np.ones(point.size))
            self._calibrations[rescale] = found
        found = self._calibrations[rescale]
        if with_responses and isinstance(operator, Splitting):
            limits = None if isinstance(operator.forward, Affine) else operator.prox
            response = constants_of(operator, point, limits).response
            return replace(found, constants=replace(found.constants, response=response))
        return found

    def _constants(self) -> Constants:
        """A splitting knows its own, but for the responses."""
        if not isinstance(operator := self.operator, Splitting):
            return constants_of(operator.load(Device()), self.probed_at, self.prox)
        has_an_energy = isinstance(operator, ForwardBackward) and operator.has_an_energy
        alike = np.ones(operator.dimension)
        return Constants(operator.lipschitz, operator.cocoercivity, alike, has_an_energy)

    @property
    def is_far_from_monotone(self) -> bool:
        calibration = self.calibration(rescale=True)
        return bool(calibration and calibration.constants.alignment < BEYOND_WEAK_MINTY)

    def units_for(self, system: Affine, prox: Prox | None) -> EquationUnits | None:
        """Units for the user's system, if they promise more than this formulation of it does."""
        if not system.is_loaded or system.matrix.size > LARGEST_RESCALED:
            return None
        if prox:
            return (
                better_units(system.matrix, False)
                if prox.coordinatewise(system.dimension)
                else None
            )
        own = self.calibration(rescale=True) if self.operator is system else None
        diagonal = np.abs(system.diagonal())
        if own and own.constants.alignment > WELL_ALIGNED and spread(diagonal + 1e-300) < UNEVEN:
            return None
        units = better_units(system.matrix, True)
        divides = own and own.constants.is_cocoercive and np.any(own.scales != 1)
        return None if units and divides and spread(units.rows / units.columns) < 2 else units

    def in_units(
        self, units: EquationUnits, system: Affine, prox: Prox | None, splitting: str | None
    ) -> "Formulation":
        operator: Operator = Affine(units.of_matrix(system.matrix), units.rows * system.offset)
        origin, zero = self.origin / units.columns, 0 * units.rows
        if prox:
            operator = residual_of(operator, units.of_prox(prox), splitting, zero)
        return Formulation(operator, origin, origin, zero, units)

    def symmetrised(self, always: bool | None) -> "Formulation":
        """For a linear system. None stands for "if no step would converge on it"."""
        if always or (always is None and self.is_far_from_monotone):
            assert isinstance(self.operator, Affine)
            return replace(self, operator=Symmetrised(self.operator), _calibrations={})
        return self
