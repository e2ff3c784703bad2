"""The seven schedules, and what each needs of the problem."""

import math
from dataclasses import dataclass
from typing import ClassVar

from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.methods.aids.momentum import Decay, check_damping
from rayrbc.methods.rootfinding.base import RootFinder
from rayrbc.methods.rootfinding.schedule import Schedule


@dataclass(frozen=True, kw_only=True)
class RCFA(RootFinder):
    """The randomized coordinate forward algorithm, which is ARock when asynchronous.

    A sampled block takes `-step·[Gx]_i / p_i`. It needs a co-coercive operator.
    """

    name = "rcfa"
    modes = ("sync", "sweeps", "async")


@dataclass(frozen=True, kw_only=True)
class RCOG(RootFinder):
    """Randomized block-coordinate optimistic gradient (Tran-Dinh and Luo, section 3).

    A sampled block takes `-step·([Gx]_i - optimism·[Gx⁻]_i) / p_i`; the paper has `η` and `γ`.
    It needs a Lipschitz operator with a weak Minty solution, which need not be monotone.
    """

    optimism: float | None = None
    """Between 0 and 1. With a given step, the default is the paper's `4/(4 + p_i)`."""

    name = "rcog"
    needs = "Lipschitz"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimism is not None:
            check_positive("algorithm.optimism", self.optimism)
            if self.optimism >= 1:
                raise InputError(f"algorithm.optimism must be below 1, not {self.optimism}.")

    @property
    def adapts(self) -> bool:
        return super().adapts and self.optimism is None

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        if not self.adapts:
            step, optimism = self._fixed(lipschitz, rarest)
            step, optimism = self.step or step, self.optimism or optimism
            return Schedule(step * (1 - optimism), step * optimism)
        # Optimism makes up for the co-coercivity that is lacking, as far as its noise allows.
        lacking = min(1.0, max(0.0, 1 - cocoercivity * lipschitz))
        optimism = lacking * 0.5 * math.sqrt(rarest) / lipschitz
        return Schedule(rarest * max(cocoercivity + 0.8 * optimism, 0.1 * optimism), optimism)

    def _fixed(self, lipschitz: float, rarest: float) -> tuple[float, float]:
        """The step and the optimism of the paper's Remark 1."""
        return (4 + rarest) * math.sqrt(rarest) / (8 * lipschitz), 4 / (4 + rarest)


@dataclass(frozen=True, kw_only=True)
class OG(RCOG):
    """The optimistic gradient method: RCOG with every block in every round.

    With a given step, the default optimism is ½, which is forward-reflected-backward splitting.
    """

    name = "og"
    updates_all_blocks = True

    def _fixed(self, lipschitz: float, rarest: float) -> tuple[float, float]:
        return 0.9 / lipschitz, 0.5


@dataclass(frozen=True, kw_only=True)
class SBOE(RootFinder):
    """Stochastic block operator extrapolation (Kotsalis, Lan and Li), for monotone operators.

    A sampled block takes `-step·([Gx]_i + extrapolation·([Gx]_i - [Gx⁻]_i)) / p_i`.
    """

    extrapolation: float | None = None
    """The default is `1/p_i` with a fixed step, as the analysis has it, and else automatic."""

    name = "sboe"
    needs = "monotone"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.extrapolation is not None:
            check_positive("algorithm.extrapolation", self.extrapolation)

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        extrapolation = self.extrapolation or 1 / rarest
        safe = 0.45 * math.sqrt(rarest) / (lipschitz * max(extrapolation, 1.0))
        if self.adapts and self.extrapolation is None:
            return RCOG().schedule(cocoercivity, lipschitz, rarest)
        return Schedule(self.step or safe, (self.step or safe) * extrapolation)


@dataclass(frozen=True, kw_only=True)
class _Accelerated(RootFinder):
    restart: bool | None = None
    """Whether the momentum restarts; by default, when the step adapts."""

    modes: ClassVar[tuple[str, ...]] = ("sync", "sweeps")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(restart=self.restart, or_none=True)

    @property
    def restarts(self) -> bool:
        return self.adapts if self.restart is None else self.restart


@dataclass(frozen=True, kw_only=True)
class ARCOG(_Accelerated):
    """Accelerated RCOG (Tran-Dinh and Luo, section 4), for co-coercive operators.

    The paper has `ω` for the step and `r` for the damping, which must be above 2.
    """

    damping: float = 10.0

    name = "arcog"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_damping(self.damping, "arcog")

    def decay(self) -> Decay:
        return Decay.arcog(self.damping)


@dataclass(frozen=True, kw_only=True)
class ARBC(_Accelerated):
    """The accelerated randomized block-coordinate method (Tran-Dinh), for co-coercive operators.

    The paper has `ψ` for the step and `ω` for the damping, which must be above 3.
    """

    damping: float = 10.0

    name = "arbc"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_damping(self.damping, "arbc")

    def decay(self) -> Decay:
        return Decay.arbc(self.damping)


@dataclass(frozen=True, kw_only=True)
class Halpern(_Accelerated):
    """Halpern's iteration for `x - step·Gx`, with the anchor weight `1/(k + 2)`."""

    name = "halpern"
    modes = ("sync",)
    updates_all_blocks = True

    def decay(self) -> Decay:
        return Decay.halpern()

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        return Schedule(self.step or 1.9 * cocoercivity, decay=self.decay())
