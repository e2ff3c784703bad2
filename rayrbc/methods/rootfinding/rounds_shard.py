"""A shard's part in rounds: the directions of its sampled blocks."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding import compiled
from rayrbc.methods.rootfinding.packed import Lags
from rayrbc.methods.rootfinding.schedule import Schedule
from rayrbc.methods.rootfinding.shard import EquationShard
from rayrbc.pieces.operators.affine import Affine
from rayrbc.pieces.operators.base import Operator, pick
from rayrbc.pieces.operators.splittings import ForwardFirst
from rayrbc.samplings.rounds import Rounds


class Changes(NamedTuple):
    """The message: what changed in the lazy iterate since this shard's last one."""

    coordinates: Indices | None  # None for all
    anchor: Vector
    velocity: Vector
    weights: Lags
    version: int  # rises by one exactly when the last `x` became `x⁻`
    k: int  # rounds since the last restart
    schedule: Schedule | None  # if it is new


class RoundsShard(EquationShard):
    """Keeps a copy of the iterate up to date where its rows touch it."""

    def load(self) -> None:
        super().load()
        self.anchor, self.velocity = np.zeros((2, self.partition.dimension))
        self.widest_block = int(self.partition.sizes.max())
        self.tracked = _worth_tracking(self.operator) if self.device.on_host else None
        self.remembered: tuple[int, Array] | None = None  # the owned rows of `G(x)`, by version

    def update(self, message: Changes, blocks: Indices) -> Vector:
        self._apply(message)
        if self.rows:
            return self.directions(read_only(blocks), self.anchor, self.velocity, message.weights)
        self.schedule: Schedule = message.schedule or self.schedule
        _, looks_back, lag, previous_lag = message.weights
        takes_all = blocks.size == len(self.owned)
        slices = [self.span] if takes_all else _runs(self.bounds[blocks], self.bounds[blocks + 1])
        if self.operator.by_block and not takes_all:
            now = self._values(lag, slices)
            before = self._values(previous_lag, slices) if looks_back else 0.0
            return self.device.get(self.schedule.direction(message.k, now, before))
        # All rows are evaluated anyway, so this round's values can serve as the next one's `Gx⁻`.
        last, now, before = self.remembered, self._values(lag, [self.span]), 0.0
        if last and last[0] == message.version - 1 and looks_back:
            before = last[1]
        elif looks_back:
            before = self._values(previous_lag, [self.span])
        self.remembered = message.version, now
        direction = self.schedule.direction(message.k, now, before)
        shift = self.span.start
        return self.device.get(
            pick(direction, [slice(s.start - shift, s.stop - shift) for s in slices])
        )

    def run(
        self,
        iterate: LazyIterate,
        rounds: Rounds,
        schedule: Schedule,
        gains: Vector,
        parts: int = 0,
    ) -> None:
        """Take the iterate through rounds of this shard's blocks, on the compiled path."""
        sizes = np.diff(rounds.starts)
        widest = min(int(sizes.max()) * self.widest_block, self.span.stop - self.span.start)
        iterate.scale = compiled.run(
            parts or self.parts(len(rounds.blocks) / (np.count_nonzero(sizes) or 1)),
            self.rows,
            self.bounds,
            *map(read_only, (gains, rounds.starts, rounds.blocks, iterate.moved)),
            schedule.table(iterate.count, len(rounds)),
            iterate.decay is not None,
            iterate.anchor,
            iterate.velocity,
            iterate.scale,
            np.empty(widest),
        )
        if not iterate.decay:
            iterate.moved = self.partition.coordinates(rounds.blocks[rounds.starts[-2] :])
        iterate.count += len(rounds)

    def warm_up(self, schedule: Schedule, blocks_a_round: float) -> None:
        """Load the compiled rounds, so that this counts as set-up."""
        if self.rows:
            nothing, empty_round = np.zeros(0), Rounds.of([np.zeros(0, np.int64)])
            parts = self.parts(blocks_a_round)
            self.run(LazyIterate(nothing, None), empty_round, schedule, nothing, parts)

    def _apply(self, message: Changes) -> None:
        if (where := message.coordinates) is None:
            self.anchor, self.velocity = np.array(message.anchor), np.array(message.velocity)
            if self.tracked:
                self.images = [
                    self.tracked.matrix @ self.anchor,
                    self.tracked.matrix @ self.velocity,
                ]
            return
        if self.tracked and where.size:
            differences = np.zeros((2, self.anchor.size))
            differences[:, where] = (
                message.anchor - self.anchor[where],
                message.velocity - self.velocity[where],
            )
            ordered = np.unique(where)
            for columns in _runs(ordered, ordered + 1):
                for image, difference in zip(self.images, differences, strict=True):
                    image += self.tracked.matrix[:, columns] @ difference[columns]
        self.anchor[where], self.velocity[where] = message.anchor, message.velocity

    def _values(self, lag: float, slices: list[slice]) -> Array:
        x = self.anchor - lag * self.velocity
        if self.tracked and isinstance(self.operator, ForwardFirst):
            forward = self.images[0] - lag * self.images[1] + self.tracked.offset
            return self.operator.given_forward(x, forward, slices)
        with np.errstate(all="ignore"):
            return self.operator.blocks(self.device.put(x), slices)


def _worth_tracking(operator: Operator) -> Affine | None:
    """A dense `G` that every block needs in full. Its values are then updated by columns."""
    if isinstance(operator, ForwardFirst) and operator.needs_all_rows:
        inner = operator.operator
        return inner if isinstance(inner, Affine) and not inner.is_sparse else None
    return None


def _runs(starts: Indices, stops: Indices) -> list[slice]:
    """Sorted ranges as slices, with neighbours merged."""
    gaps = starts[1:] != stops[:-1]
    firsts, lasts = [starts[0], *starts[1:][gaps]], [*stops[:-1][gaps], stops[-1]]
    return [slice(int(first), int(last)) for first, last in zip(firsts, lasts, strict=True)]
