"""The base of the Bregman methods."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, check_choice, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.form import Exposed
from rayrbc.linalg.implicit import ONLY_PRODUCTS
from rayrbc.pieces.divergences import Burg, Shannon
from rayrbc.pieces.losses import LogLink
from rayrbc.protocol import Method, Setup


@dataclass(frozen=True, kw_only=True)
class Bregman(Method):
    """What the four methods have in common: their constants, and their needs."""

    constants: str | float = "local"

    by_blocks: ClassVar[str]  # the method that takes any sampling

    def __post_init__(self) -> None:
        if isinstance(self.constants, str):
            check_choice("algorithm.constants", self.constants, ("local", "paper"))
        else:
            check_positive("algorithm.constants", self.constants)

    def _prepare(self, problem: Composite, setup: Setup) -> tuple[Vector | None, list[slice]]:
        """The start, and the rows that each shard reaches."""
        self._check_combination(problem)
        if isinstance(problem, Exposed) and problem.is_implicit:
            raise InputError(ONLY_PRODUCTS)
        windows = [problem.columns.rows_of(problem.partition.span(own)) for own in setup.owned]
        return self._start(problem, setup), windows

    def _check_combination(self, problem: Composite) -> None:
        kernel, loss = problem.kernel, problem.loss
        if self.constants == "paper" and type(kernel) is not type(loss.kernel):
            raise InputError(
                f"The loss {type(loss).__name__} has no global constant relative to the "
                f"{kernel.name} kernel. Use the {loss.kernel.name} kernel, or constants=local."
            )
        if self.constants == "paper" and isinstance(loss, LogLink):
            raise InputError("The log link has no global constant. Use constants=local.")
        squared = problem.terms is not None and problem.terms.l2.any()
        if self.constants != "local" and isinstance(kernel, Shannon) and squared:
            raise InputError(
                "The Shannon kernel has no closed-form step with an l2 penalty. "
                "Use constants=local."
            )

    def _start(self, problem: Composite, setup: Setup) -> Vector | None:
        if "x" not in setup.start:
            return None
        start = problem.nearest(problem.placement.narrowed("start", setup.start["x"]))
        stuck = np.flatnonzero((start == 0) & (problem.origin > 0))
        if self.constants != "local" and isinstance(problem.kernel, Burg | Shannon) and stuck.size:
            raise InputError(
                f"The start must be positive, but entry {stuck[0] + 1} is not: a step of the "
                f"{problem.kernel.name} kernel cannot leave zero. Use constants=local."
            )
        return problem.centring.inward(start)

    def _check_full(self, setup: Setup) -> None:
        if setup.sampler.marginals.min() < 1:
            raise InputError(
                f"{self.name} updates every block in every round. Use sampling=full, or "
                f"{self.by_blocks} for another sampling."
            )
