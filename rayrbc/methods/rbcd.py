"""Randomized Bregman coordinate descent. `bregman/kernel.py` has the same update, compiled."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError, check_flags
from rayrbc.forms.blocks.state import State
from rayrbc.forms.blocks.views import Batch
from rayrbc.forms.composite.form import Composite, Minimisation
from rayrbc.forms.composite.views import CompositeView
from rayrbc.forms.factorisation import Factorisation
from rayrbc.forms.restoration.form import Exposed
from rayrbc.linalg.sharded import each
from rayrbc.methods.bregman import factors
from rayrbc.methods.bregman.additions import Additions
from rayrbc.methods.bregman.base import Bregman
from rayrbc.methods.bregman.constants import rules_for
from rayrbc.methods.bregman.steps import BregmanSteps
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Arrangement, Coordinator, Measurement, Problem, Setup, Shard
from rayrbc.samplings.rounds import Rounds


@dataclass(frozen=True, kw_only=True)
class RBCD(Bregman):
    """Randomized Bregman coordinate descent: Algorithm 1 of Gao, Lu, Liu and Chu.

    Each round takes a Bregman proximal step on the sampled blocks. It never raises the objective,
    except in `async` mode or with constants of your own. It solves any `Composite` with a smooth
    loss, and `nmf`. Its modes are `sync`, `sweeps` and `async`. The default sampling is a shuffle.
    For counts, it keeps 2,048 neighbouring blocks together, which uses the processor's cache
    better.

    In `sweeps`, the run takes no more workers than pay, and a note says if that is fewer than you
    asked for. In deblurring, each needs a band of the picture that is about twice as tall as the
    point-spread function. Otherwise they pass all of `Ax` around, so more than eight are taken only
    for a large matrix: about `√(entries / (rows + 100,000))`, or enough to leave each at most 2²⁴
    entries. Workers do not share a Newton step's factorisation, but threads do.

    The last three settings are additions to the paper. By default they are on if the constants are
    local, and the penalty acts on single coordinates or on built-in groups.

    Args:
        constants: The constants `L` of the steps. `"local"` follows the curvature at each step.
            `"paper"` takes the paper's global constants and step, which need the loss's own
            kernel and do not exist for `poisson_regression`. A number gives steps of `1/L`.
        extrapolate: Between passes, repeat the last move as far as a line search allows. The line
            search also lets workers sweep at the same time, rather than in turn. A warm start that
            is far worse than the default start is then abandoned.
        newton: Between passes, take a proximal Newton step when that is cheap. If progress
            stops, add one that resolves nearly dependent columns. Under total variation it is
            off by default.
        working_set: Sample only the coordinates that are neither zero nor at a bound, and those
            that would gain most by moving. It applies in `sweeps`, and in `sync` to uniform,
            shuffled and importance sampling. A pass over a working set counts as that fraction
            of a pass.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> problem = rayrbc.problems.lasso((X, X[:, 0]), l1=0.1)
        >>> rayrbc.solve(problem, rayrbc.methods.RBCD(constants="paper")).status
        'converged'
    """

    extrapolate: bool | None = None
    newton: bool | None = None
    working_set: bool | None = None

    name = "rbcd"
    solves: ClassVar[type[Problem]] = Minimisation  # type: ignore[type-abstract]
    modes: ClassVar[tuple[str, ...]] = ("sync", "sweeps", "async")
    divergence_advice = "Use constants=local, or check the loss's gradient and smoothness."

    def announce(self, problem: CompositeView, shared: State) -> Array:
        return shared.image

    def update(self, batch: Batch, own: State, image: Array) -> Array:
        """`x_i⁺ = argmin_u ∇_i f(x)·u + L_i·D_h(u, x_i) + r_i(u)`, for each drawn block `i`."""
        if compiled := own._steps.compiled:
            return compiled.change(batch.local, own.x, image)
        slopes, change = own._steps.loss.gradient(image), 0.0
        for block in own._steps.blocks(batch):
            x = own.x[block.span]
            gradient = block.matrix.T @ slopes
            new = block.step(x, gradient, block.constants(x, x, gradient, image))
            change = change + block.matrix @ (new - x)
            own.x[block.span] = new
        return change

    def absorb(self, problem: CompositeView, shared: State, replies: list[Array]) -> None:
        for change in replies:
            shared.image += change

    def kernel(self, batch: Batch, own: State, problem: Any, shared: State, rounds: Rounds) -> bool:
        if compiled := own._steps.compiled:
            compiled.run(rounds, own.x, shared.image, shared.image)
        return bool(compiled)

    def review(self, problem: CompositeView, shared: State) -> Measurement:
        measurement: Measurement = shared.additions.review(problem)
        return measurement

    def init_block(self, batch: Batch, own: State, x: Array) -> None:
        own.previous, own.chosen = batch.device.get(own.x).copy(), np.ones(own.x.shape, bool)

    def init(self, problem: CompositeView, shared: State, replies: list[Any]) -> None:
        # The paper's step is (1 + θ)/2L, where θ is the kernel's symmetry.
        shortening = 2 / (1 + problem.kernel.symmetry) if self.constants == "paper" else 1.0
        rules = rules_for(problem, self.constants, shortening)
        problem.own._steps = each(BregmanSteps, problem.parts, rules, False)
        switches = map(bool, (self.extrapolate, self.newton, self.working_set))
        shared.additions = Additions(problem, *switches)

    def resume(self, problem: CompositeView, shared: State) -> None:
        shared.additions.resume(problem)

    def rescale(self, problem: CompositeView, shared: State) -> None:
        problem.own._steps = each(BregmanSteps, problem.parts, problem.own._steps.rule, False)
        shared.additions.rescale(problem)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flags(**self._switches, or_none=True)

    @property
    def _switches(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("extrapolate", "newton", "working_set")}

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        """Threads share the sequential method as it is. Workers need many updates to a message."""
        sweeps = workers > 1 and "sweeps" in self.modes and isinstance(problem, Composite)
        return Arrangement("sweeps" if sweeps else "sync")

    def most_workers(self, problem: Any, mode: str) -> int:
        sweeps = mode == "sweeps" and isinstance(problem, Composite)
        return int(min(problem.blocks, problem.workers_for_sweeps()) if sweeps else problem.blocks)

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if isinstance(problem, Factorisation):
            self._check_sampling(setup)
            if self.constants != "local" or self.newton or self.working_set:
                raise InputError("nmf takes constants=local, and neither newton nor working_set.")
            return factors.split(problem, setup, self.extrapolate is not False)
        guess = problem.first_guess if isinstance(problem, Exposed) else None
        if guess is not None and self.constants == "local":
            setup = replace(setup, start=setup.start or {"x": guess})
        coordinator, shards = Bregman.split(decided := self._decided(problem), problem, setup)
        # Newton steps are not shared out, and pictures are too large to take any.
        is_a_picture = isinstance(problem, Exposed) and problem.plain.has_one_unit
        coordinator.has_heavy_reviews = bool(decided.newton) and not is_a_picture
        descends = isinstance(self.constants, str) and isinstance(problem.centred_loss, DualLoss)
        coordinator.can_diverge = not descends or setup.mode == "async"
        return coordinator, shards

    def _decided(self, problem: Composite) -> Self:
        """With each addition on or off."""
        local, obstacle, wishes = self.constants == "local", "", self._switches
        if problem.numbers is None:
            obstacle = "a penalty that acts coordinate by coordinate, or on built-in groups"
        elif problem.kernel.positive and not local:
            obstacle = f"constants=local, since the {problem.kernel.name} kernel cannot leave zero"
        for name, wish in wishes.items():
            if wish and obstacle:
                raise InputError(f"algorithm.{name} needs {obstacle}.")
            wishes[name] = local and not obstacle if wish is None else wish
        if isinstance(problem.loss, CountsWithVariation):  # whose curvature is only a bound
            wishes["newton"] = bool(self.newton)
        return replace(self, **wishes)


@dataclass(frozen=True, kw_only=True)
class BPG(RBCD):
    """The Bregman proximal gradient method: `RBCD` with every block in every round.

    It runs only in `sync` mode. [`RBCD`][rayrbc.methods.RBCD] explains its settings.

    Args:
        constants: `"local"`, `"paper"` or a number `L` for steps of `1/L`, as for `RBCD`.
        extrapolate: Between passes, repeat the last move as far as a line search allows.
        newton: Between passes, take a proximal Newton step when that is cheap.
        working_set: It has no effect here, because every block is updated.

    Examples:
        >>> import numpy as np
        >>> import rayrbc
        >>> X = np.random.default_rng(0).normal(size=(30, 5))
        >>> problem = rayrbc.problems.lasso((X, X[:, 0]), l1=0.1)
        >>> rayrbc.solve(problem, rayrbc.methods.BPG()).status
        'converged'
    """

    name = "bpg"
    modes = ("sync",)
    whole_case_of = alternative = "rbcd"
