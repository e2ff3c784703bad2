"""RCOG. A round samples blocks `i`, each with probability `p_i`, and takes

    x⁺_i = x_i - η ([Gx]_i - γ [Gx⁻]_i) / p_i

`recurrence/method.py` has the hooks that it shares with the others.
"""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError, check_positive
from rayrbc.forms.equation.steps import Steps
from rayrbc.methods.recurrence.method import Recurrence


@dataclass(frozen=True, kw_only=True)
class RCOG(Recurrence):
    """Randomized block-coordinate optimistic gradient, for operators that are not co-coercive.

    This is the method of Tran-Dinh and Luo, section 3. The operator must be Lipschitz and have a
    weak Minty solution, which is a weaker condition than being monotone.
    For each sampled block `i`, whose probability of being sampled is `p_i`, a round takes

        x⁺_i = x_i - η ([Gx]_i - γ [Gx⁻]_i) / p_i

    An adaptive run raises the optimism `γ` as the co-coercivity falls below `1/L`, where `L` is the
    Lipschitz constant.

    Args:
        step: A fixed step `η`. With one, nothing adapts, and the operator is not checked.
        adaptive: Whether the step adapts, as described under `ARCOG`. False takes a fixed step
            within the bound of the method's analysis.
        anderson: Whether an adaptive run extrapolates by Anderson's method.
        optimism: A fixed `γ` between 0 and 1, which also fixes the step. With a fixed step, the
            default is the paper's `4/(4 + p)` for the smallest probability `p`.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> rayrbc.solve(problem, rayrbc.methods.RCOG()).x.round(4)
        array([1., 2.])
    """

    optimism: float | None = None

    name = "rcog"
    needs = "Lipschitz"

    def direction(self, k: Any, steps: Steps, now: Array, before: Array) -> Array:
        eta = steps.step + steps.optimism
        gamma = steps.optimism / eta
        return eta * (now - gamma * before)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimism is not None:
            check_positive("algorithm.optimism", self.optimism)
            if self.optimism >= 1:
                raise InputError(f"algorithm.optimism must be below 1, not {self.optimism}.")

    @property
    def adapts(self) -> bool:
        return super().adapts and self.optimism is None

    def steps(self, cocoercivity: float, lipschitz: float, rarest: float) -> Steps:
        if not self.adapts:
            step, optimism = self._fixed(lipschitz, rarest)
            step, optimism = self.step or step, self.optimism or optimism
            return Steps(step * (1 - optimism), step * optimism)
        # Optimism makes up for the co-coercivity that is lacking, as far as its noise allows.
        lacking = min(1.0, max(0.0, 1 - cocoercivity * lipschitz))
        optimism = lacking * 0.5 * math.sqrt(rarest) / lipschitz
        return Steps(rarest * max(cocoercivity + 0.8 * optimism, 0.1 * optimism), optimism)

    def _fixed(self, lipschitz: float, rarest: float) -> tuple[float, float]:
        """The step and the optimism of the paper's Remark 1."""
        return (4 + rarest) * math.sqrt(rarest) / (8 * lipschitz), 4 / (4 + rarest)
