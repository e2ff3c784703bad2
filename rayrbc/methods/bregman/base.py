"""What the four Bregman methods have in common: the setting `constants`, and what it needs."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.forms.composite.claims import AT_THE_ROUNDING
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.views import CompositeMethod
from rayrbc.forms.restoration.form import Exposed
from rayrbc.linalg.implicit import ONLY_PRODUCTS
from rayrbc.pieces.divergences import Shannon
from rayrbc.pieces.losses import DualLoss, LogLink
from rayrbc.protocol import Coordinator, Setup, Shard
from rayrbc.samplings.distributions import Full, Sampling


@dataclass(frozen=True, kw_only=True)
class Bregman(CompositeMethod):
    constants: str | float = "local"

    whole_case_of: ClassVar[str] = ""  # the method that this one is, with all blocks in each round
    divergence_advice: ClassVar[str]

    def __post_init__(self) -> None:
        if isinstance(self.constants, str):
            check_choice("algorithm.constants", self.constants, ("local", "paper"))
        else:
            check_positive("algorithm.constants", self.constants)

    def default_sampling(self, problem: Any) -> Sampling:
        return Full() if self.whole_case_of else super().default_sampling(problem)

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self._check_sampling(setup)
        self._check_problem(problem)
        self._check_start(problem, setup)
        coordinator: Any
        coordinator, shards = super().split(problem, setup)
        coordinator.divergence_advice = self.divergence_advice
        coordinator.stall_advice = self._stall_advice(problem)
        return coordinator, shards

    def _check_sampling(self, setup: Setup) -> None:
        if self.whole_case_of and setup.sampler.marginals.min() < 1:
            raise InputError(
                f"{self.name} updates every block in every round. Use sampling=full, or "
                f"{self.whole_case_of} for another sampling."
            )

    def _check_problem(self, problem: Composite) -> None:
        kernel, loss = problem.kernel, problem.loss
        if isinstance(problem, Exposed) and problem.is_implicit:
            raise InputError(ONLY_PRODUCTS)
        if self.constants == "paper" and type(kernel) is not type(loss.kernel):
            raise InputError(
                f"The loss {type(loss).__name__} has no global constant relative to the "
                f"{kernel.name} kernel. Use the {loss.kernel.name} kernel, or constants=local."
            )
        if self.constants == "paper" and isinstance(loss, LogLink):
            raise InputError("The log link has no global constant. Use constants=local.")
        is_shannon = self.constants != "local" and isinstance(kernel, Shannon)
        if is_shannon and problem.terms is not None and problem.terms.l2.any():
            raise InputError(
                "The Shannon kernel has no closed-form step with an l2 penalty. "
                "Use constants=local."
            )

    def _check_start(self, problem: Composite, setup: Setup) -> None:
        if self.constants == "local" or not problem.kernel.positive or "x" not in setup.start:
            return
        stuck = np.flatnonzero((problem.warm_start(setup.start) == 0) & (problem.origin > 0))
        if stuck.size:
            raise InputError(
                f"The start must be positive, but entry {stuck[0] + 1} is not: a step of the "
                f"{problem.kernel.name} kernel cannot leave zero. Use constants=local."
            )

    def _stall_advice(self, problem: Composite) -> str:
        if self.constants != "local":
            return "The steps are too short or too long to get anywhere. Use constants=local."
        if problem.numbers is None:
            return (
                "Columns of one block may differ much in size, or be nearly dependent: scale and "
                "centre them. If the proximal map is your own, try rayrbc.checks.check_prox on it."
            )
        if not isinstance(problem.centred_loss, DualLoss):
            return (
                "Check that the loss's gradient belongs to its value, that its smoothness is a "
                "true and tight bound, and that it computes in float64. Else raise stop.tol."
            )
        return AT_THE_ROUNDING
