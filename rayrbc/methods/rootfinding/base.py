"""What the seven methods share: their settings, their needs, and how they split a problem."""

from dataclasses import dataclass
from typing import ClassVar

from rayrbc.core.errors import InputError, check_flags, check_positive
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.aids.momentum import Decay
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
    """A subclass gives the schedule of the one recurrence."""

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
