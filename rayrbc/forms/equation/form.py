"""The problem form of root finding: `Gx = 0`, or `0 ∈ Gx + Tx`."""

from collections.abc import Sequence

import numpy as np

from rayrbc.core.arrays import Device, Vector, as_vector
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import InputError, check_choice, check_count
from rayrbc.forms.equation.calibration import Calibration, calibrate
from rayrbc.pieces.operators import splittings
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.constants import constants_of
from rayrbc.pieces.prox import as_prox
from rayrbc.protocol import Problem

SPLITTINGS: dict[str, type[splittings.Splitting]] = {
    "forward_backward": splittings.ForwardBackward,
    "backward_forward": splittings.BackwardForward,
    "forward_backward_forward": splittings.ForwardBackwardForward,
    "douglas_rachford": splittings.DouglasRachford,
}
WELL_ALIGNED = 0.1  # from this `βL` on, forward steps are long enough to beat a factorisation
MOSTLY_ROTATION = 0.02  # below this `βL`, sampling noise outweighs a forward step's gain
LARGEST_FACTORISED = 10_000


class Equation(Problem):
    """Find `x` with `operator(x) = 0`, or, given the proximal map of `T`, with `0 ∈ Gx + Tx`.

    Args:
        operator: One from `rayrbc.operators`, or your own.
        prox: A map from `rayrbc.prox`, or a function of `(x, step)`.
        blocks: Their number, or the list of their sizes. The default is at most 50, or one for an
            operator that can only be evaluated whole.
        splitting: With `prox`, the residual to solve: `forward_backward`, `backward_forward`,
            `forward_backward_forward` or `douglas_rachford`. The default goes by the constants.
        origin: Where a cold start begins: zero, or its proximal point. Residuals are relative to
            the one there.
    """

    def __init__(
        self,
        operator: Operator,
        prox: splittings.ProxLike = None,
        *,
        blocks: int | Sequence[int] | None = None,
        splitting: str | None = None,
        origin: Vector | None = None,
    ) -> None:
        if not isinstance(operator, Operator):
            raise InputError(
                f"An equation needs an Operator, not {type(operator).__name__}. "
                "Wrap a matrix in operators.Affine, and a function in operators.Function."
            )
        dimension = getattr(operator, "dimension", 0)
        check_count("The operator's dimension", dimension)
        if blocks is None:
            blocks = min(50, dimension) if operator.by_block else 1
        self.partition = Partition(dimension, blocks)
        self.blocks = len(self.partition)
        given = None if origin is None else as_vector("origin", origin, dimension)
        # Not the residual, which rests on estimates.
        self.definition: object = (operator, prox, splitting)
        self._given_origin = given
        if isinstance(operator, Affine):
            self.work = operator.matrix.nnz if operator.is_sparse else dimension**2
        if prox is not None or splitting is not None:
            operator = _residual(operator.load(Device()), prox, splitting)
        cold = (
            operator.origin if isinstance(operator, splittings.Splitting) else np.zeros(dimension)
        )
        self.origin = cold if given is None else given
        self._operator = operator
        self._calibrations: dict[bool, Calibration] = {}
        self.notes: list[str] = []

    def inputs(self) -> dict[str, object]:
        return {"operator": self.definition, "origin": self._given_origin, "blocks": self.partition}

    @property
    def operator(self) -> Operator:
        """The operator whose zero is sought: the given one, or a residual of it."""
        return self._operator

    def calibration(self, rescale: bool) -> Calibration | None:
        """The operator's constants, or None if only the workers will hold enough to find them."""
        operator = self.operator
        if isinstance(operator, Affine) and not operator.is_loaded:
            return None
        if rescale not in self._calibrations:
            if isinstance(operator, Affine):
                found = calibrate(operator, self.origin, operator.diagonal() if rescale else None)
            else:
                found = Calibration(
                    constants_of(operator, self.origin), np.ones(operator.dimension)
                )
            self._calibrations[rescale] = found
        return self._calibrations[rescale]

    @property
    def default_method(self) -> str:  # type: ignore[override]
        calibration = self.calibration(rescale=True)
        rotates = calibration and calibration.constants.alignment < MOSTLY_ROTATION
        return "og" if rotates else "arcog"


def _residual(operator: Operator, prox: splittings.ProxLike, splitting: str | None) -> Operator:
    prox = as_prox(prox, operator.dimension)
    if splitting is not None:
        check_choice("splitting", splitting, SPLITTINGS)
        return SPLITTINGS[splitting](operator, prox)
    constants = constants_of(operator, prox(np.zeros(operator.dimension), 1.0), prox)
    has_resolvent = type(operator).resolvent is not Operator.resolvent
    if isinstance(operator, Affine) and operator.dimension > LARGEST_FACTORISED:
        has_resolvent = False
    if has_resolvent and constants.is_monotone and constants.alignment < WELL_ALIGNED:
        return splittings.DouglasRachford(operator, prox)
    if not constants.is_cocoercive:
        return splittings.ForwardBackwardForward(operator, prox)
    if isinstance(operator, Affine) and prox.coordinatewise(operator.dimension):
        return splittings.ForwardBackward(operator, prox)  # it compiles
    return splittings.BackwardForward(operator, prox)  # a block needs only its rows of `G`
