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
    """One block of a `Composite` problem: some columns `A_i`, whose part of `x` is `own.x`.

    If the model has an intercept, the columns and `own.x` are centred. The result is converted back
    to your variables.

    Attributes:
        number: The block's index, from 0.
        probability: The probability that a round samples this block.
        round: The number of rounds before this one.
    """

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of the block's gradient.

        It is infinite for a loss on counts, and 0 if `squared_norm` is 0.
        """
        return float(self._owner.loss.smoothness * self.squared_norm)

    def gradient(self, image: Array) -> Array:
        """Return the block's gradient `A_iᵀ∇f(image)`, where `image` is like `shared.image`."""
        if next(self._gradients):  # the update itself counts for one
            spend_updates(A_PRODUCT)
        return self.matrix.T @ self._owner.loss_on_device.gradient(image)

    @cached_property
    def _gradients(self) -> Iterator[int]:
        return itertools.count()

    def prox(self, x: Array, step: float) -> Array:
        """Apply the proximal map of this block's penalty and bounds."""
        return image(self._owner.penalty_of(self.number), x, step)


class Focus(NamedTuple):
    """A working set for the rounds up to the next review. See `CompositeView.focus_on`.

    Attributes:
        chosen: A mask of the coordinates, sharded like `x`. Only the blocks that it marks are
            sampled. None means all of them.
        passes: How many passes over those blocks come before the next review.
        side_by_side: In the mode `sweeps`, whether workers that share rows may update at the same
            time.
        density: The mean number of entries in a chosen column, divided by that in any column.
    """

    chosen: Array = None
    passes: int = 1
    side_by_side: bool = False
    density: float = 1.0


class StrayFit(Fit):
    """A point that may break its bounds. No gap is valid there, so their distance counts too."""

    @cached_property
    def optimality(self) -> Optimality:
        found, penalty = super().optimality, self.model.penalty
        outside = penalty.metric @ (self.x - penalty.clipped(self.x)) ** 2 / 2
        return found._replace(bregman_gap=found.bregman_gap + float(outside))


@dataclass(frozen=True)
class CompositeView(ColumnView):
    """A `Composite` problem, `min f(Ax) + r(x)`, as the driver's hooks see it.

    The blocks hold the method's point, each in its `own.x`. `shared.image` begins as `Ax` plus any
    offset of the loss, and a method that uses it must keep it up to date. Most methods need only
    `loss`, `kernel` and `squared_norms`. The other members that are special to this form serve the
    reviews of a `CompositeMethod`.

    Attributes:
        probabilities: For each block, the probability that a round samples it.
        round: The number of rounds before this one.
        staleness: In the mode `async`, the most rounds that may end between a message and its
            reply.
    """

    @property
    def loss(self) -> Loss:
        """The loss `f`."""
        loss: Loss = self._coordinator.loss
        return loss

    @property
    def kernel(self) -> Kernel:
        """The problem's Bregman kernel, such as `Euclidean` or `Burg`."""
        kernel: Kernel = self._coordinator.kernel
        return kernel

    @property
    def model(self) -> LinearModel:
        """The linear model for line searches and Newton steps. Its vectors are on the CPU."""
        model: LinearModel = self._coordinator.model
        return model

    @property
    def parts(self) -> Any:
        """The internal objects that hold the workers' columns, as one sharded value."""
        return self._coordinator.team.shards

    @property
    def setup(self) -> Setup:
        """The run's settings, such as its `tol` and its `mode`."""
        setup: Setup = self._coordinator.setup
        return setup

    @property
    def sampler(self) -> Sampler:
        """The seeded source of the rounds' blocks."""
        sampler: Sampler = self._coordinator.sampler
        return sampler

    @property
    def threads(self) -> int:
        """The number of threads that a review may use."""
        return int(self._coordinator.team.threads)

    @property
    def watch(self) -> ClaimWatch:
        """The record of whether a point has met the tolerance, but failed the final check."""
        watch: ClaimWatch = self._coordinator.watch
        return watch

    def on_host(self, image: Array) -> Array:
        """Return a vector like `shared.image` in the form that `model` takes."""
        return image if isinstance(image, Sharded) else self._coordinator.image_device.get(image)

    def fit(self) -> Fit:
        """Return the current point, as an object with its `x` and its image `z`."""
        fit: Fit = self._coordinator.fit()
        return fit

    def move_to(self, fit: Fit) -> None:
        """Make `fit` the current point, by setting `own.x` and `shared.image`."""
        self._coordinator.move_to(fit)

    def as_returned(self, x: Array) -> Array:
        """Convert `x` to the user's variables and back, to include the rounding of the result."""
        return self._coordinator.as_returned(x)

    def focus_on(self, focus: Focus) -> None:
        """Restrict the rounds to a working set. No checkpoint keeps it, so `resume` sets it too."""
        self._coordinator.focus_on(focus)


class CompositeMethod(BlockMethod):
    """A base class for fast methods on a `Composite` problem, such as `rbcd`.

    Its reviews get the linear model, can move the point, and can restrict the rounds to a working
    set. It is `batched`, its replies add up, and it needs no server. It must keep `shared.image` up
    to date, which saves each review a product with the matrix.

    The arrays in its messages and replies have an entry for each row of the matrix, but a worker
    gets and gives only the rows in which its columns have entries. In the mode `sweeps`, the
    message is the image, and the reply is its change. The view has no `squared_norms` here, because
    those are slow to compute for many blocks.
    """

    batched: ClassVar[bool] = True
    replies_add_up: ClassVar[bool] = True
    needs_server: ClassVar[bool] = False

    def answer(self, problem: CompositeView, shared: State) -> Fit:
        """Return the point that the run would return now."""
        return Fit(problem.model, problem.parts.point(), z=problem.on_host(shared.image))

    def rescale(self, problem: CompositeView, shared: State) -> None:
        """Adjust the state when the penalty has just changed, along a path of penalties."""
