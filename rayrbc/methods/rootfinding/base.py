"""How the seven methods arrange and split a problem."""

from dataclasses import dataclass
from typing import ClassVar

from rayrbc.core.errors import InputError, check_flags
from rayrbc.forms.equation.form import Equation
from rayrbc.methods.rootfinding.arranging import can_sweep, for_threads, for_workers
from rayrbc.methods.rootfinding.rounds import RoundsCoordinator
from rayrbc.methods.rootfinding.rounds_shard import RoundsShard
from rayrbc.methods.rootfinding.settings import Settings
from rayrbc.methods.rootfinding.sweeps import SweepsCoordinator, SweepsShard
from rayrbc.methods.rootfinding.whole import check_takes_all
from rayrbc.pieces.operators.affine import Symmetrised
from rayrbc.protocol import Arrangement, Coordinator, Setup, Shard
from rayrbc.samplings.distributions import Full, Sampling


@dataclass(frozen=True, kw_only=True)
class RootFinder(Settings):
    """A subclass gives the direction and the schedule of the one recurrence."""

    solves = Equation
    alternative = "rcfa"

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

    def split(self, problem: Equation, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if self.updates_all_blocks:
            check_takes_all(self.name, setup)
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
class Accelerated(RootFinder):
    """A subclass has momentum."""

    restart: bool | None = None
    """Whether the momentum restarts; by default, when the step adapts."""

    modes: ClassVar[tuple[str, ...]] = ("sync", "sweeps")

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(restart=self.restart, or_none=True)

    @property
    def restarts(self) -> bool:
        return self.adapts if self.restart is None else self.restart
