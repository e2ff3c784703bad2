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
    """Some rows of `G`, and the coordinates of the same numbers."""

    _owner: Any

    @property
    def span(self) -> slice:
        span: slice = self._owner.partition[self.number]
        return span

    def evaluate(self, x: Array) -> Array:
        """`G(x)[span]`."""
        _spend_on(self._owner, 1)
        return self._owner.operator.blocks(x, [self.span])


class EquationBatch(Batch):
    """The rows of a worker's sampled blocks."""

    @property
    def shard(self) -> Any:
        """The worker's `ResidualRows`, for kernels."""
        return self._owner

    @property
    def slices(self) -> list[slice]:
        """Their coordinates, with neighbouring blocks merged."""
        slices: list[slice] = self._owner.partition.runs(self.numbers)
        return slices

    @property
    def coordinates(self) -> slice | Indices:
        partition, first, last = self._owner.partition, self.numbers[0], self.numbers[-1]
        is_a_run = last - first == len(self.numbers) - 1
        found = partition.span(range(first, last + 1)) if is_a_run else None
        return found or np.asarray(partition.coordinates(self.numbers))

    def evaluate(self, x: Array) -> Array:
        """`G(x)[coordinates]`."""
        _spend_on(self._owner, len(self.numbers))
        return self._owner.evaluate_slices(x, self.slices)


def _spend_on(shard: Any, blocks: int) -> None:
    if shard.operator.by_block:
        spend_updates(blocks)
    else:
        spend(1)


@dataclass(frozen=True)
class EquationView(View):
    """`0 ∈ Gx + Tx`. The answer is `shared.x`."""

    @property
    def lipschitz(self) -> float:
        """Of `G`: as declared, or estimated from below near the start."""
        return float(self._coordinator.control.lipschitz)

    @property
    def cocoercivity(self) -> float:
        """Likewise, from above. It is negative if `G` is not monotone."""
        return float(self._coordinator.control.cocoercivity)

    @property
    def is_stochastic(self) -> bool:
        return bool(self._coordinator.is_stochastic)

    def prox(self, x: Vector, step: float) -> Vector:
        """The proximal map of `T`. Without a `T`, it returns `x`."""
        return np.asarray(image(self._coordinator.residual.prox, x, step))

    def evaluate(self, x: Vector) -> Vector:
        """All of `G(x)`, from all workers. It counts as `work`, but not in `passes`."""
        return np.asarray(self._coordinator.forward(x))

    @property
    def steps(self) -> Steps:
        """Those of a method with `AutomaticSteps`, until the next review, or round under noise."""
        steps: Steps = self._coordinator.steps
        return steps

    def adapt(self) -> tuple[Measurement, float, Array | None]:
        """The form's review for such a method, which adapts the steps.

        It also gives the residual in the steps' own norm, and any better point to go on from.
        """
        measurement, has_jumped = self._coordinator.adapt()
        found = self._coordinator.measured
        return (
            measurement,
            found.size,
            self._coordinator.as_held(found.point) if has_jumped else None,
        )

    def spread(self, parts: Array) -> Any:
        """From a sharded vector, a whole one for each worker, set wherever its rows read it."""
        return self._coordinator.residual.spread(parts)

    def on_workers(self, hook: Callable[..., Any], *arguments: Any) -> Any:
        """The sharded answers of `hook(batch, own, *arguments)`, with all of a worker's blocks."""
        return self._coordinator.team.shards.run_hook(hook.__name__, self.round, *arguments)
