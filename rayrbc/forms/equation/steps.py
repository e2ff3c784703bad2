"""Automatic steps: their settings, and how each review adapts them and extrapolates.

The papers' block Lipschitz constants hold only for separable operators. So the steps here use the
global constant and the smallest marginal probability, and are the same for all blocks.
"""

import math
from copy import copy
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.core.saved import keys
from rayrbc.forms.equation.form import Equation
from rayrbc.forms.equation.sharded import EvaluatedPoint, ShardedResidual
from rayrbc.linalg.fused import numbers
from rayrbc.linalg.stacks import inner_products
from rayrbc.pieces.operators.constants import Constants
from rayrbc.protocol import Method
from rayrbc.solvers.anderson import AndersonHistory, Mixture

GROWTH = 1.25  # of the step, at most, from one review to the next
BLOW_UP = 10.0  # over the residual of the safe point
CEILING = 0.7  # of a step that blew up, for the rest of the run
WORTH_A_RESTART = 0.7  # what an extrapolation must bring the residual down to
NO_MIXTURE = Mixture(None, math.inf)


class Steps(NamedTuple):
    """A method's numbers until the next review: the weights of `Gx` and of `Gx - Gx⁻`."""

    step: float
    optimism: float = 0.0


@dataclass(frozen=True, kw_only=True)
class AutomaticSteps(Method):
    """A method that steps against the form's residual, and lets the form find the steps."""

    step: float | None = None
    """The paper's step. Giving one fixes it, and waives the check of the method's needs."""
    adaptive: bool = True
    """False takes the paper's safe step from the constants, with no rescaling and no restarts."""
    anderson: bool = True
    """Whether an adaptive run extrapolates from its last reviews."""

    solves: ClassVar[Any] = Equation
    alternative = "rcfa"
    needs: ClassVar[str] = "co-coercive"

    def __post_init__(self) -> None:
        check_flags(adaptive=self.adaptive, anderson=self.anderson)
        if self.step is not None:
            check_positive("algorithm.step", self.step)

    @property
    def adapts(self) -> bool:
        return self.adaptive and self.step is None

    def steps(self, cocoercivity: float, lipschitz: float, rarest: float) -> Steps:
        """For these constants, and for the smallest marginal probability."""
        return Steps(self.step or rarest * cocoercivity)

    def check_needs(self, constants: Constants) -> None:
        met = {"co-coercive": constants.is_cocoercive, "monotone": constants.is_monotone}
        if self.step is None and not met.get(self.needs, True):
            raise InputError(
                f"{self.name} needs a {self.needs} operator, and this one is not (co-coercivity "
                f"times Lipschitz constant: {constants.alignment:.2g}). Use og or rcog, or give "
                "algorithm.step to run it all the same."
            )


class StepControl:
    """Follows the co-coercivity along the path, and retreats to a safe point on a blow-up.

    The expected squared distance to a zero falls fastest when a block's step is the co-coercivity
    between the iterate and that zero. The secant between two reviews stands in for it.

    On a symmetric operator Anderson's mixture has the least energy, which makes the run a conjugate
    gradient method with the rounds between two reviews as its preconditioner.
    """

    def __init__(
        self,
        residual: ShardedResidual,
        constants: Constants,
        first: EvaluatedPoint,
        extrapolates: bool,
    ) -> None:
        self.residual = residual
        self.cocoercivity, self.lipschitz = constants.cocoercivity, constants.lipschitz
        self.ceiling, self.retreats = math.inf, 0  # in a row
        self.is_symmetric = constants.is_symmetric
        self.last, self.safe = copy(first), copy(first)  # which a checkpoint sets one by one
        self.anderson = AndersonHistory(first.point, residual.device) if extrapolates else None
        self.saved = keys(
            *("cocoercivity", "lipschitz", "ceiling", "retreats", "is_symmetric"),
            last=("last", EvaluatedPoint.saved),
            safe=("safe", EvaluatedPoint.saved),
            anderson=("anderson", AndersonHistory.saved if extrapolates else {}),
        )

    def has_blown_up(self, found: EvaluatedPoint) -> bool:
        return not found.size <= BLOW_UP * self.safe.size

    def next_after(self, found: EvaluatedPoint) -> EvaluatedPoint:
        """Adapt the constants to what a review has found, and choose the point to go on from."""
        if self.has_blown_up(found):
            return self._retreat()
        move, change = self._since_last(found)
        secant, mixture = inner_products(move, change, change, change), NO_MIXTURE
        if self.anderson:
            self.anderson.remember(move, change)
            mixture = self.anderson.mixture(found.values, symmetric=self.is_symmetric)
        along, spread, squares = numbers(*secant, mixture.squares)  # in one wait for a GPU
        if spread > 0:
            self._follow(along / spread)
        if self.anderson:
            found = self._extrapolated(self.anderson, found, mixture._replace(squares=squares))
        descends = self.anderson and self.is_symmetric  # in energy, whatever the residual does
        if descends or found.size < self.safe.size:
            self.safe, self.retreats = found, 0
        self.last = found
        return found

    def _retreat(self) -> EvaluatedPoint:
        if self.cocoercivity > 0:
            self.ceiling = CEILING * self.cocoercivity
        self.cocoercivity /= 2
        self.lipschitz *= 2
        self.retreats += 1
        if self.anderson:
            self.anderson.forget()
        self.last = self.safe
        return self.safe

    def _follow(self, secant: float) -> None:
        now = self.cocoercivity
        highest = GROWTH * now if now > 0 else now + (GROWTH - 1) / self.lipschitz
        self.cocoercivity = min(max(secant, min(now, now / 2)), highest, self.ceiling)

    def _extrapolated(
        self, anderson: AndersonHistory, found: EvaluatedPoint, mixture: Mixture
    ) -> EvaluatedPoint:
        bar = math.inf if self.is_symmetric else WORTH_A_RESTART * found.size
        if not mixture.residual < bar:
            return found
        guess = self.residual.at(anderson.extrapolated(found.point, mixture.shares))
        if self.is_symmetric and self.residual.has_kinks:
            jump = guess.point - found.point
            slope, slope_there = inner_products(jump, found.values, jump, guess.values)
            if not slope + slope_there < 0:  # past a bound, the energy has turned upward
                anderson.forget()
                return found
        if not guess.size < bar:
            return found
        anderson.amend(*self._since_last(guess))
        return guess

    def _since_last(self, found: EvaluatedPoint) -> tuple[Array, Array]:
        return found.point - self.last.point, found.values - self.last.values
