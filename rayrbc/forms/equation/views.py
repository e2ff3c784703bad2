"""What a `BlockMethod` sees of an `Equation`. A block has some rows of `G`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.work import spend, spend_updates
from rayrbc.forms.blocks.views import Batch, Block, View
from rayrbc.forms.equation.steps import Steps
from rayrbc.pieces.prox import image
from rayrbc.protocol import Measurement


@dataclass(frozen=True)
class EquationBlock(Block):
    """One block of an `Equation`: some rows of the operator `G`, and the same entries of `x`.

    Attributes:
        number: The block's index, from 0.
        probability: The probability that a round samples this block.
        round: The number of rounds before this one.
    """

    _owner: Any

    @property
    def span(self) -> slice:
        """The slice of `x` and of `G(x)` that belongs to this block."""
        span: slice = self._owner.partition[self.number]
        return span

    def evaluate(self, x: Array) -> Array:
        """Return `G(x)[span]`, given all of `x`."""
        _spend_on(self._owner, 1)
        return self._owner.operator.blocks(x, [self.span])


class EquationBatch(Batch):
    """A worker's sampled blocks of an `Equation`, as a `batched` method sees them.

    Attributes:
        numbers: The indices of the blocks, in ascending order.
        round: The number of rounds before this one.
    """

    @property
    def shard(self) -> Any:
        """The internal object that holds the worker's rows, for the built-in compiled code."""
        return self._owner

    @property
    def slices(self) -> list[slice]:
        """The blocks' coordinates as slices, with neighbouring blocks merged."""
        slices: list[slice] = self._owner.partition.runs(self.numbers)
        return slices

    @property
    def coordinates(self) -> slice | Indices:
        """The blocks' coordinates, as one slice or one array of indices into `x`."""
        partition, first, last = self._owner.partition, self.numbers[0], self.numbers[-1]
        is_a_run = last - first == len(self.numbers) - 1
        found = partition.span(range(first, last + 1)) if is_a_run else None
        return found or np.asarray(partition.coordinates(self.numbers))

    def evaluate(self, x: Array) -> Array:
        """Return `G(x)[coordinates]`, given all of `x`."""
        _spend_on(self._owner, len(self.numbers))
        return self._owner.evaluate_slices(x, self.slices)


def _spend_on(shard: Any, blocks: int) -> None:
    if shard.operator.by_block:
        spend_updates(blocks)
    else:
        spend(1)


@dataclass(frozen=True)
class EquationView(View):
    """An `Equation`, `0 ∈ G(x) + T(x)`, as the driver's hooks see it.

    The method's point is `shared.x`. If `shared` or the method's settings have a number named
    `step`, the history's column `step` shows it. Otherwise that column is NaN.

    Attributes:
        probabilities: For each block, the probability that a round samples it.
        round: The number of rounds before this one.
        staleness: In the mode `async`, the most rounds that may end between a message and its
            reply.
    """

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of `G`, as declared or estimated. An estimate may be too small."""
        return float(self._coordinator.control.lipschitz)

    @property
    def cocoercivity(self) -> float:
        """The cocoercivity constant of `G`, as declared or estimated.

        An estimate may be too large. It is negative if `G` is not monotone.
        """
        return float(self._coordinator.control.cocoercivity)

    @property
    def is_stochastic(self) -> bool:
        """Whether the operator's values are random samples."""
        return bool(self._coordinator.is_stochastic)

    def prox(self, x: Vector, step: float) -> Vector:
        """Apply the proximal map of `T`. Without a `T`, this returns `x`."""
        return np.asarray(image(self._coordinator.residual.prox, x, step))

    def evaluate(self, x: Vector) -> Vector:
        """Return all of `G(x)`, from all workers. This counts as `work`, but not in `passes`."""
        return np.asarray(self._coordinator.forward(x))

    @property
    def steps(self) -> Steps:
        """The automatic step sizes of a built-in method.

        They hold until the next review or, for a stochastic operator, until the next round.
        """
        steps: Steps = self._coordinator.steps
        return steps

    def adapt(self) -> tuple[Measurement, float, Array | None]:
        """Run the built-in methods' review, which adapts their automatic `steps`.

        It returns the measurement, the residual in the norm of the steps, and either a better point
        to continue from or None.
        """
        measurement, has_jumped = self._coordinator.adapt()
        found = self._coordinator.measured
        return (
            measurement,
            found.size,
            self._coordinator.as_held(found.point) if has_jumped else None,
        )

    def spread(self, parts: Array) -> Any:
        """Turn a sharded vector into a full-length vector on each worker.

        Only the entries that the worker's rows of `G` depend on are valid.
        """
        return self._coordinator.residual.spread(parts)

    def on_workers(self, hook: Callable[..., Any], *arguments: Any) -> Any:
        """Call a `batched` method's `hook(batch, own, *arguments)` on every worker.

        The batch has all of the worker's blocks. The answers come back as a sharded value.
        """
        return self._coordinator.team.shards.run_hook(hook.__name__, self.round, *arguments)
