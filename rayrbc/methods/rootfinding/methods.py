"""The seven schedules, and what each needs of the problem."""

import math
from dataclasses import dataclass
from typing import ClassVar

from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.aids.momentum import Decay, check_damping
from rayrbc.methods.rootfinding.arranging import can_sweep, for_threads, for_workers
from rayrbc.methods.rootfinding.rounds import RoundsCoordinator
from rayrbc.methods.rootfinding.rounds_shard import RoundsShard
from rayrbc.methods.rootfinding.schedule import Schedule
from rayrbc.methods.rootfinding.sweeps import SweepsCoordinator, SweepsShard
from rayrbc.pieces.operators.affine import Symmetrised
from rayrbc.pieces.operators.constants import Constants
from rayrbc.protocol import Arrangement, Coordinator, Method, Setup, Shard
from rayrbc.samplings.distributions import Full, Sampling


@dataclass(frozen=True, kw_only=True)
class RootFinder(Method):
    """What the seven methods share."""

    step: float | None = None
    """The paper's step. Giving one fixes it, and waives the check of the method's needs."""
    adaptive: bool = True
    """False takes the paper's safe step from the constants, with no rescaling and no restarts."""
    anderson: bool = True
    """Whether an adaptive run extrapolates from its last reviews."""

    solves = Equation
    alternative = "rcfa"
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

    def decay(self) -> Decay | None:
        return None

    def schedule(self, cocoercivity: float, lipschitz: float, rarest: float) -> Schedule:
        """The coefficients for these constants, and for the smallest marginal probability."""
        return Schedule(self.step or rarest * cocoercivity, decay=self.decay())

    def default_sampling(self, problem: Equation) -> Sampling:
        return Full() if self.updates_all_blocks else problem.default_sampling()

    def arrange(self, problem: Equation, workers: int, threads: int) -> Arrangement:
        if self.step is not None or self.updates_all_blocks:  # a step is meant for its sampling
            return Arrangement()
        operator = problem.formulation(rescale=self.adapts).operator
        sweeps = "sweeps" in self.modes and can_sweep(operator)
        if workers > 1 and operator.by_block:
            return for_workers(problem, workers, sweeps)
        if threads > 1 and can_sweep(operator):
            return for_threads(problem, threads, sweeps)
        return Arrangement()

    def check_needs(self, constants: Constants) -> None:
        met = {"co-coercive": constants.is_cocoercive, "monotone": constants.is_monotone}
        if self.step is None and not met.get(self.needs, True):
            raise InputError(
                f"{self.name} needs a {self.needs} operator, and this one is not (co-coercivity "
                f"times Lipschitz constant: {constants.alignment:.2g}). Use og or rcog, or give "
                "algorithm.step to run it all the same."
            )

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if self.updates_all_blocks and setup.sampler.marginals.min() < 1:
            raise InputError(
                f"{self.name} updates every block in every round, so it needs sampling=full. "
                "rcog and arcog are the forms that sample."
            )
        formulation = problem.formulation(rescale=self.adapts)
        operator, units = formulation.operator, formulation.units
        in_sweeps = setup.mode == "sweeps"
        if in_sweeps and not can_sweep(operator):
            raise InputError("engine.mode=sweeps needs an affine operator.")
        coordinator = (SweepsCoordinator if in_sweeps else RoundsCoordinator)(self, problem, setup)
        posed = problem.forward if units or isinstance(operator, Symmetrised) else None
        if isinstance(operator, Symmetrised) and problem.start is not None:
            operator = operator.centred_on(problem.start / (units.columns if units else 1.0))
        if coordinator.calibration:
            self.check_needs(coordinator.calibration.constants)
        shard = SweepsShard if in_sweeps else RoundsShard
        return coordinator, [shard(operator, posed, problem.partition, o) for o in setup.owned]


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
