"""An equation as the methods iterate on it: without constraints, and in variables of its own."""

from dataclasses import dataclass, field, replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.equation.calibration import Calibration, calibrate
from rayrbc.forms.equation.residuals import WELL_ALIGNED, residual_of
from rayrbc.forms.equation.units import UNEVEN, Units, better_units, spread
from rayrbc.pieces.operators.affine import Affine, Symmetrised
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.constants import Constants, constants_of
from rayrbc.pieces.operators.splittings import ForwardBackward, Splitting
from rayrbc.pieces.prox import Prox

BEYOND_WEAK_MINTY = -0.2  # below this `βL`, not even OG is sure to converge
SYMMETRISED = "The system was solved as G Gᵀ z + g = 0, with x = Gᵀ z."
LARGEST_RESCALED = 3e7  # entries; finding the units takes three more copies of them


@dataclass
class Formulation:
    """`operator(point) = 0`, where `x` is what `operator.recover` returns, times the units."""

    operator: Operator
    probed_at: Vector
    units: Units | None = None
    _calibrations: dict[bool, Calibration] = field(default_factory=dict)

    def calibration(self, rescale: bool) -> Calibration | None:
        """The operator's constants, or None if only the workers will hold enough to find them."""
        operator, point = self.operator, self.probed_at
        if isinstance(operator, Affine) and not operator.is_loaded:
            return None
        if rescale not in self._calibrations:
            if isinstance(operator, Affine):
                found = calibrate(operator, point, operator.diagonal() if rescale else None)
            else:
                found = Calibration(self._constants(), np.ones(point.size))
            self._calibrations[rescale] = found
        return self._calibrations[rescale]

    def _constants(self) -> Constants:
        """A splitting knows its own, but for the responses."""
        if not isinstance(operator := self.operator, Splitting):
            return constants_of(operator, self.probed_at)
        has_an_energy = isinstance(operator, ForwardBackward) and operator.has_an_energy
        return Constants(operator.lipschitz, operator.cocoercivity, np.empty(0), has_an_energy)

    def with_responses(self, calibration: Calibration) -> Calibration:
        """For importance sampling."""
        if calibration.constants.response.size:
            return calibration
        response = constants_of(self.operator, self.probed_at, self._limits).response
        return replace(calibration, constants=replace(calibration.constants, response=response))

    @property
    def _limits(self) -> Prox | None:
        """The constraints that probes of a function must keep to."""
        if isinstance(self.operator, Splitting) and not isinstance(self.operator.forward, Affine):
            return self.operator.prox
        return None

    @property
    def is_far_from_monotone(self) -> bool:
        calibration = self.calibration(rescale=True)
        return bool(calibration and calibration.constants.alignment < BEYOND_WEAK_MINTY)

    def units_for(self, system: Affine, prox: Prox | None) -> Units | None:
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

    @classmethod
    def in_units(
        cls,
        units: Units,
        system: Affine,
        prox: Prox | None,
        splitting: str | None,
        symmetrise: bool | None,
    ) -> "Formulation":
        scaled, zero = (
            Affine(units.of_matrix(system.matrix), units.rows * system.offset),
            0 * units.rows,
        )
        if prox:
            return cls(residual_of(scaled, units.of_prox(prox), splitting, zero), zero, units)
        return cls(scaled, zero, units).symmetrised(symmetrise)

    def symmetrised(self, always: bool | None) -> "Formulation":
        """For a linear system. None stands for "if no step would converge on it"."""
        if always or (always is None and self.is_far_from_monotone):
            assert isinstance(self.operator, Affine)
            return Formulation(Symmetrised(self.operator), self.probed_at, self.units)
        return self
