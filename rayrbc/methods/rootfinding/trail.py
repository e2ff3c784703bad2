"""The coordinator's handle on the points that the shards hold."""

import math
from typing import Literal, NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.methods.rootfinding import history
from rayrbc.methods.rootfinding.history import Weights
from rayrbc.methods.rootfinding.seams import Seams
from rayrbc.methods.rootfinding.shard import EquationShard
from rayrbc.methods.rootfinding.tiles import total
from rayrbc.protocol import Team

NO_SLOTS = np.empty(0, np.int64)


class Sizes(NamedTuple):
    """Of a residual."""

    norm: float  # in the user's units
    size: float  # in the norm that the steps' scales define


class Survey(NamedTuple):
    sizes: Sizes
    secant: float | None  # the co-coercivity between this review's point and the last one's
    products: Vector  # of the extrapolation's slots: with the residual, and with the wanted slots
    slots: Indices


class Trail:
    """With `whole`, every entry passes over the board, which then holds the current point."""

    def __init__(self, team: Team, spans: list[slice], whole: bool) -> None:
        self.team, self.spans = team, spans
        seams = Seams(team.ask(EquationShard.needed), spans, whole)
        self.needs, self.places, self.posted = seams.needs, seams.places, seams.posted
        team.tell_each(EquationShard.give, dict(enumerate(zip(seams.gives))))

    def set_out(self, point: Vector, weights: Weights, slots: int) -> Sizes:
        """Begin a history at this point."""
        self.place(point)
        calls = {
            worker: (point[needs], Weights(*(weight[span] for weight in weights)), slots)
            for worker, (needs, span) in enumerate(zip(self.needs, self.spans, strict=True))
        }
        return _sizes(total(self.team.ask_each(EquationShard.set_out, calls)))

    def convert_by(self, to_user: Vector) -> None:
        calls = {worker: (to_user[span],) for worker, span in enumerate(self.spans)}
        self.team.tell_each(EquationShard.convert_by, calls)

    def place(self, point: Vector) -> None:
        self.board = point[self.posted]
        calls = {worker: (point[span],) for worker, span in enumerate(self.spans)}
        self.team.tell_each(EquationShard.place, calls)

    def post(self, entries: list[Vector]) -> None:
        """Take in what the shards give of a new current point."""
        self.board = np.concatenate(entries)

    def with_entries(self, *arguments: object) -> dict[int, tuple[object, ...]]:
        """For each shard, the entries that it needs, followed by these arguments."""
        return {worker: (self.board[at], *arguments) for worker, at in enumerate(self.places)}

    def survey(self, used: int = 0, slots: Indices = NO_SLOTS, symmetric: bool = False) -> Survey:
        calls = self.with_entries(used, slots, symmetric)
        sums = total(self.team.ask_each(EquationShard.survey, calls))
        secant = (
            float(sums[history.SECANT] / spread) if (spread := sums[history.SPREAD]) > 0 else None
        )
        return Survey(
            _sizes(sums), secant, sums[history.PRODUCTS :].reshape(1 + len(slots), used), slots
        )

    def attempt(self, mixture: Vector) -> tuple[Sizes, float]:
        """Measure an extrapolated point, and the curvature along the move to it."""
        self._candidate = board = np.concatenate(self.team.ask(EquationShard.extrapolate, mixture))
        calls = {worker: (board[at],) for worker, at in enumerate(self.places)}
        sums = total(self.team.ask_each(EquationShard.survey_candidate, calls))
        return _sizes(sums), float(sums[history.SECANT])

    def accept(self, slot: int) -> None:
        self.board = self._candidate
        self.team.tell(EquationShard.accept, slot)

    def settle(self, is_safe: bool) -> None:
        self.team.tell(EquationShard.settle, is_safe)

    def retreat(self) -> None:
        self.post(self.team.ask(EquationShard.retreat))

    def keep_best(self, which: Literal["current", "safe"]) -> None:
        self.team.tell(EquationShard.keep_best, which)

    def gather(self, which: Literal["current", "safe", "best"]) -> Vector:
        return np.concatenate(self.team.ask(EquationShard.own_part, which))


def _sizes(sums: Vector) -> Sizes:
    return Sizes(math.sqrt(sums[history.NORM]), math.sqrt(sums[history.SIZE]))
