"""SBOE. A round samples blocks `i`, each with probability `p_i`, and takes

    x⁺_i = x_i - η ([Gx]_i + λ ([Gx]_i - [Gx⁻]_i)) / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.core.errors import check_positive
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.rcog import RCOG
from rayrbc.methods.recurrence.method import Recurrence


@dataclass(frozen=True, kw_only=True)
class SBOE(Recurrence):
    """Stochastic block operator extrapolation (Kotsalis, Lan and Li), for monotone operators.

    For each sampled block `i`, whose probability of being sampled is `p_i`, a round takes

        x⁺_i = x_i - η ([Gx]_i + λ ([Gx]_i - [Gx⁻]_i)) / p_i

    With its default settings it takes the same steps as `RCOG`.

    Args:
        step: A fixed step `η`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.
        extrapolation: `λ`. With a fixed step, the default is `1/p` for the smallest probability
            `p`, as in the method's analysis. Otherwise it adapts.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.SBOE()).x.round(4)
        array([1., 2.])
    """

    extrapolation: float | None = None

    name = "sboe"
    needs = "monotone"

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        eta, extrapolation = steps.step, steps.optimism / steps.step
        return eta * (now + extrapolation * (now - before))

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extrapolation is not None:
            check_positive("algorithm.extrapolation", self.extrapolation)

    def steps(self, cocoercivity: float, lipschitz: float, rarest: float) -> Steps:
        extrapolation = self.extrapolation or 1 / rarest
        safe = 0.45 * math.sqrt(rarest) / (lipschitz * max(extrapolation, 1.0))
        if self.adapts and self.extrapolation is None:
            return RCOG().steps(cocoercivity, lipschitz, rarest)  # the same update
        return Steps(self.step or safe, (self.step or safe) * extrapolation)
