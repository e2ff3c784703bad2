"""What a block method sees of a `Composite` problem, and the further hooks that it may have."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from rayrbc.core.arrays import Array
from rayrbc.core.work import A_PRODUCT, spend_updates
from rayrbc.forms.blocks.columns import ColumnBlock, ColumnView
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.linalg.sharded import Sharded
from rayrbc.pieces.divergences import Kernel
from rayrbc.pieces.losses import Loss
from rayrbc.pieces.optimality import Optimality
from rayrbc.pieces.prox import image
from rayrbc.protocol import Setup
from rayrbc.samplings.stream import Sampler
from rayrbc.solvers.linear_model import Fit, LinearModel


@dataclass(frozen=True)
class CompositeBlock(ColumnBlock):
    """Under an intercept, its columns and `own.x` are centred, and the answer is turned back."""

    @property
    def lipschitz(self) -> float:
        """Of this block's gradient. It is infinite for a loss on counts."""
        return float(self._owner.loss.smoothness * self.squared_norm)

    def gradient(self, image: Array) -> Array:
        """`A_iᵀ∇f(image)`."""
        if next(self._gradients):  # the update itself counts for one
            spend_updates(A_PRODUCT)
        return self.matrix.T @ self._owner.loss_on_device.gradient(image)

    @cached_property
    def _gradients(self) -> Iterator[int]:
        return itertools.count()

    def prox(self, x: Array, step: float) -> Array:
        """The proximal map of this block's penalty and bounds."""
        return image(self._owner.penalty_of(self.number), x, step)


class Focus(NamedTuple):
    """What the rounds up to the next review work on."""

    chosen: Array = None  # a mask, sharded as `x` is; only blocks that it marks are drawn
    passes: int = 1  # over those
    side_by_side: bool = False  # in sweeps, whether workers that share rows may move at once
    density: float = 1.0  # the entries of a chosen column, over those of any, on average


class StrayFit(Fit):
    """A point that may break its bounds. No gap is valid there, so their distance counts too."""

    @cached_property
    def optimality(self) -> Optimality:
        found, penalty = super().optimality, self.model.penalty
        outside = penalty.metric @ (self.x - penalty.clipped(self.x)) ** 2 / 2
        return found._replace(bregman_gap=found.bregman_gap + float(outside))


@dataclass(frozen=True)
class CompositeView(ColumnView):
    """`min f(Ax) + r(x)`. The `image` includes the loss's offset.

    All but `loss` and `kernel` is for the reviews of a `CompositeMethod`.
    """

    @property
    def loss(self) -> Loss:
        loss: Loss = self._coordinator.loss
        return loss

    @property
    def kernel(self) -> Kernel:
        kernel: Kernel = self._coordinator.kernel
        return kernel

    @property
    def model(self) -> LinearModel:
        """What the line search and Newton's step work on. Its vectors are on the host."""
        model: LinearModel = self._coordinator.model
        return model

    @property
    def parts(self) -> Any:
        """The workers' `ColumnPart`s, as one sharded value."""
        return self._coordinator.team.shards

    @property
    def setup(self) -> Setup:
        setup: Setup = self._coordinator.setup
        return setup

    @property
    def sampler(self) -> Sampler:
        sampler: Sampler = self._coordinator.sampler
        return sampler

    @property
    def threads(self) -> int:
        """That a review may use."""
        return int(self._coordinator.team.threads)

    @property
    def watch(self) -> ClaimWatch:
        """It knows whether the judge has refused a point."""
        watch: ClaimWatch = self._coordinator.watch
        return watch

    def on_host(self, image: Array) -> Array:
        """A vector like `shared.image`, as the model takes it."""
        return image if isinstance(image, Sharded) else self._coordinator.image_device.get(image)

    def fit(self) -> Fit:
        """The answer as it stands."""
        fit: Fit = self._coordinator.fit()
        return fit

    def move_to(self, fit: Fit) -> None:
        """Make this the answer, and set `own.x` and `shared.image` to it."""
        self._coordinator.move_to(fit)

    def as_returned(self, x: Array) -> Array:
        """A point with the rounding that it has after a trip to the user's variables."""
        return self._coordinator.as_returned(x)

    def focus_on(self, focus: Focus) -> None:
        """It is not kept in a checkpoint, so `resume` has to repeat it."""
        self._coordinator.focus_on(focus)


class CompositeMethod(BlockMethod):
    """A batched method that keeps `shared.image` up to date, which spares each review a product.

    The arrays in its messages and replies are like `Ax`. A worker gets and gives only the rows that
    its columns reach. If it takes `sweeps`, its message is the `image`, and its reply the change.
    It has no `squared_norms`, which are slow to find for many blocks.
    """

    batched: ClassVar[bool] = True
    replies_add_up: ClassVar[bool] = True
    needs_server: ClassVar[bool] = False

    def answer(self, problem: CompositeView, shared: State) -> Fit:
        """The point that a run would return now."""
        return Fit(problem.model, problem.parts.point(), z=problem.on_host(shared.image))

    def rescale(self, problem: CompositeView, shared: State) -> None:
        """Along a path: the penalty has just changed."""
