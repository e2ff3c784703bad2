"""The settings and needs that the seven methods share, which is all that a coordinator sees."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.methods.aids.momentum import Decay
from rayrbc.methods.rootfinding.schedule import Schedule
from rayrbc.pieces.operators.constants import Constants
from rayrbc.protocol import Method


@dataclass(frozen=True, kw_only=True)
class Settings(Method):
    """Its subclasses differ in `direction`, `decay` and `schedule`."""

    step: float | None = None
    """The paper's step. Giving one fixes it, and waives the check of the method's needs."""
    adaptive: bool = True
    """False takes the paper's safe step from the constants, with no rescaling and no restarts."""
    anderson: bool = True
    """Whether an adaptive run extrapolates from its last reviews."""

    needs: ClassVar[str] = "co-coercive"
    updates_all_blocks: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_flags(adaptive=self.adaptive, anderson=self.anderson)
        if self.step is not None:
            check_positive("algorithm.step", self.step)

    @property
    def adapts(self) -> bool:
        return self.adaptive and self.step is None

    @property
    def restarts(self) -> bool:
        return self.adapts and self.decay() is not None

    @property
    def extrapolates(self) -> bool:
        return self.adapts and self.anderson

    @abstractmethod
    def direction(self, k: Any, schedule: Schedule, now: Array, before: Array) -> Array:
        """What a sampled block moves against in round `k`, from its rows of `Gx` and `Gx⁻`."""

    def decay(self) -> Decay | None:
        return None

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        """The coefficients for these constants, and for the smallest marginal probability."""
        return Schedule(self, self.step or rarest * cocoercivity)

    def check_needs(self, constants: Constants) -> None:
        met = {"co-coercive": constants.is_cocoercive, "monotone": constants.is_monotone}
        if self.step is None and not met.get(self.needs, True):
            raise InputError(
                f"{self.name} needs a {self.needs} operator, and this one is not (co-coercivity "
                f"times Lipschitz constant: {constants.alignment:.2g}). Use og or rcog, or give "
                "algorithm.step to run it all the same."
            )
