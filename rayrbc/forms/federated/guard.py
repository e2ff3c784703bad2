"""A client's code, kept away from the solver's arrays."""

import math
from collections.abc import Callable

from rayrbc.core.arrays import Array, Device, namespace, unmasked
from rayrbc.core.errors import InputError
from rayrbc.core.work import spend_updates
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator


class Guarded:
    """Hands the operator copies, and copies what it returns into float64.

    So the operator may write to its argument, and may return the same buffer every time.
    """

    def __init__(self, operator: Operator, device: Device) -> None:
        self.operator, self.is_affine = operator, isinstance(operator, Affine)
        self.is_gradient = type(operator).objective is not Operator.objective
        self.has_resolvent = type(operator).resolvent is not Operator.resolvent
        if isinstance(operator, Affine):
            self.has_resolvent = device.on_host or not operator.is_sparse  # SciPy factorises that
        self.is_coarse = False  # whether it has answered with fewer than 64 bits
        self._resolvent: tuple[float, Operator] | None = None

    def __call__(self, x: Array) -> Array:
        return self._through(self.operator, x)

    def objective(self, x: Array) -> float:
        """NaN if there is none."""
        value = self.operator.objective(x * 1.0) if self.is_gradient else None
        return math.nan if value is None else float(value)

    def resolvent(self, x: Array, step: float) -> Array:
        """The map is kept until the step changes, since it may hold a factorisation."""
        if self._resolvent is None or self._resolvent[0] != step:
            self._resolvent = step, self.operator.resolvent(step)
        return self._through(self._resolvent[1], x)

    def _through(self, function: Callable[[Array], Array], x: Array) -> Array:
        spend_updates(1)
        xp, answer = namespace(x), function(x * 1.0)
        if (shape := getattr(answer, "shape", None)) != x.shape:
            found = f"a {type(answer).__name__}" if shape is None else f"shape {shape}"
            raise InputError(f"A client must return an array of shape {x.shape}, not {found}.")
        if answer.dtype != xp.float64:
            if xp.isdtype(answer.dtype, "complex floating"):
                raise InputError("A client must return real numbers, not complex ones.")
            self.is_coarse |= xp.isdtype(answer.dtype, "real floating")
        return xp.asarray(unmasked("A client's answer", answer), dtype=xp.float64, copy=True)
