"""The owner of some blocks of an equation, and of their rows of the operator."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.core.blocks import Partition
from rayrbc.forms.equation.evidence import Evidence, of_matrix
from rayrbc.forms.equation.units import Rescaled, Units
from rayrbc.methods.aids.momentum import LazyIterate
from rayrbc.methods.rootfinding import compiled
from rayrbc.methods.rootfinding.schedule import Schedule
from rayrbc.pieces.operators.affine import Affine, is_matrix
from rayrbc.pieces.operators.base import Operator, pick
from rayrbc.pieces.operators.splittings import ForwardFirst, Splitting, Tuning
from rayrbc.protocol import Shard
from rayrbc.samplings.rounds import Rounds


class Changes(NamedTuple):
    """The message: what changed in the lazy iterate since this shard's last one."""

    coordinates: Indices | None  # None for all
    anchor: Vector
    velocity: Vector
    weights: tuple[float, float, float, float]  # `a`, `b`, and the lags of `x` and `x⁻`
    version: int  # rises by one exactly when the last `x` became `x⁻`


class EquationShard(Shard):
    """Keeps a copy of the iterate up to date, and replies with its blocks' directions."""

    def __init__(
        self, operator: Operator, posed: Operator | None, partition: Partition, owned: range
    ) -> None:
        """`posed` is the user's `G`, if `operator` is not made from it."""
        self.owned, self.span = owned, partition.span(owned)
        self.operator, self.partition = operator.restrict(self.span), partition
        self.posed = posed and posed.restrict(self.span)

    def load(self) -> None:
        if isinstance(self.operator, Affine):
            self.operator = self.operator.load(Shard.device)
            self._diagonal = self.operator.diagonal()
        self.operator = self.given = self.operator.load(self.device)
        inner = self.given.forward if isinstance(self.given, Splitting) else self.given
        self.own_rows = self.posed.load(self.device) if self.posed else inner
        self.rows = compiled.rows_of(self.operator, self.span) if self.device.on_host else None
        self.bounds = read_only(self.partition.bounds)
        self.widest_block = int(self.partition.sizes.max())
        self.tracked = _worth_tracking(self.operator) if self.device.on_host else None
        self.remembered: tuple[int, Array] | None = None  # the owned rows of `G(x)`, by version

    def update(self, message: Changes, blocks: Indices) -> Vector:
        self._apply(message)
        if self.rows:
            blocks = read_only(blocks)
            return compiled.directions(
                self.rows, self.bounds, blocks, self.anchor, self.velocity, message.weights
            )
        a, b, lag, previous_lag = message.weights
        slices = _runs(self.bounds[blocks], self.bounds[blocks + 1])
        if self.operator.by_block and slices != [self.span]:
            direction = a * self._values(lag, slices)
            if b:
                direction = direction - b * self._values(previous_lag, slices)
            return self.device.get(direction)
        # All rows are evaluated anyway, so this round's values can serve as the next one's `Gx⁻`.
        last, self.remembered = self.remembered, (message.version, self._values(lag, [self.span]))
        direction = a * self.remembered[1]
        if b:
            fresh = last and last[0] == message.version - 1
            direction = direction - b * (
                last[1] if last and fresh else self._values(previous_lag, [self.span])
            )
        shift = self.span.start
        return self.device.get(
            pick(direction, [slice(s.start - shift, s.stop - shift) for s in slices])
        )

    def run(self, iterate: LazyIterate, rounds: Rounds, schedule: Schedule, gains: Vector) -> None:
        """Take the iterate through rounds of this shard's blocks, on the compiled path."""
        assert self.rows
        widest = max(int(np.diff(rounds.starts).max()) * self.widest_block, iterate.moved.size)
        iterate.scale, iterate.moved = compiled.run(
            self.rows,
            self.bounds,
            read_only(gains),
            read_only(rounds.starts),
            read_only(rounds.blocks),
            schedule.table(iterate.count, len(rounds)),
            schedule.decay is not None,
            iterate.anchor,
            iterate.velocity,
            iterate.scale,
            iterate.moved,
            min(widest, self.partition.dimension),
        )
        iterate.count += len(rounds)

    def sweep(self, x: Vector, rounds: Rounds, schedule: Schedule, gains: Vector) -> Vector:
        """The owned part of `x` after the given rounds, in which the other parts stand still."""
        iterate = LazyIterate(x, schedule.decay)
        self.run(iterate, rounds, schedule, gains)
        return iterate.x[self.span]

    def warm_up(self, runs_rounds: bool) -> None:
        """Load the compiled code, so that this counts as set-up."""
        if is_matrix(self.own_rows):
            first = slice(self.span.start, self.span.start + 1)
            of_matrix(
                self.own_rows.restrict(first), np.zeros(self.partition.dimension), self.device
            )
        if self.rows and runs_rounds:
            nothing, empty_round = np.zeros(0), Rounds.of([np.zeros(0, np.int64)])
            self.run(LazyIterate(nothing, None), empty_round, Schedule(0.0), nothing)

    def evaluate(self, x: Vector) -> Vector:
        if self.rows:  # unlike BLAS, this rounds alike however the rows are shared out
            blocks, x = (
                read_only(np.arange(self.owned.start, self.owned.stop)),
                np.array(x),
            )
            return compiled.directions(self.rows, self.bounds, blocks, x, x, (1.0, 0.0, 0.0, 0.0))
        return self._rows(self.operator, x)

    def forward(self, x: Vector) -> Vector:
        return self._rows(self.own_rows, x)

    def evidence(self, x: Vector) -> Evidence:
        assert isinstance(self.own_rows, Affine)
        return of_matrix(self.own_rows.restrict(self.span), x, self.device)

    def recover(self, point: Vector) -> Vector:
        with np.errstate(all="ignore"):
            return self.device.get(self.operator.recover(self.device.put(point), self.span))

    def objective(self, x: Vector) -> float | None:
        return self.given.objective(self.device.put(x.copy()))

    def retune(self, units: Units | None, tuning: Tuning) -> None:
        self.operator, self.remembered = retuned(self.given, units, tuning), None

    def diagonal(self) -> Vector:
        return self._diagonal

    def _rows(self, operator: Operator, x: Vector) -> Vector:
        with np.errstate(all="ignore"):  # the coordinator deals with what is not finite
            return self.device.get(operator.blocks(self.device.put(x), [self.span]))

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


def retuned(operator: Operator, units: Units | None, tuning: Tuning) -> Operator:
    """A function in other units, or its residual in those units and with another step."""
    if not isinstance(operator, Splitting):
        return Rescaled(operator, units) if units else operator
    if units:
        inner, prox = Rescaled(operator.operator, units), units.of_prox(operator.prox)
        operator = operator.replaced(operator=inner, prox=prox)
    return operator.replaced(tuning=tuning)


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
