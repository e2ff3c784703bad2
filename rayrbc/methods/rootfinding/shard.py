"""The owner of some blocks of an equation: of their rows, and of their part of the history."""

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.history import History, Point, Weights
from rayrbc.methods.rootfinding.rows import RowOwner
from rayrbc.methods.rootfinding.seams import Entries, needed_by


class EquationShard(RowOwner):
    """Does a review's work on its own rows. `entries` are always those that it has asked for."""

    saved = keys(history="history.stored")

    def load(self) -> None:
        super().load()
        self.whole = np.empty(self.partition.dimension)  # set only where the rows touch it
        columns = self.rows.indices if self.rows and not self.rows.dense.size else None
        self.needs = needed_by(columns, self.span, self.partition.dimension)

    def needed(self) -> Entries:
        """The coordinates of other shards that these rows touch, or a slice for all."""
        return self.needs

    def give(self, entries: Entries) -> None:
        """Which of its own coordinates this shard reports whenever they change."""
        self.gives = entries

    def given_entries(self) -> Vector:
        return self.current[self.gives]

    def place(self, own: Vector) -> None:
        self.current = np.array(own)

    def set_out(self, entries: Vector, weights: Weights, slots: int) -> Vector:
        self.point = self._evaluated(self.current, entries)
        weights = Weights(*map(np.array, weights))
        self.history = History(self.own_bounds, weights, self.point, slots, self.threads)
        self.history.mixed(self.current, np.empty(0))  # loads the compiled code
        return self.history.sums(self.point)

    def convert_by(self, to_user: Vector) -> None:
        self.history.weights.to_user[:] = to_user

    def survey(self, entries: Vector, used: int, slots: Indices, symmetric: bool) -> Vector:
        self.point = self._evaluated(self.current, entries)
        return self.history.sums(self.point, used, slots, symmetric)

    def extrapolate(self, mixture: Vector) -> Vector:
        self._extrapolated = self.history.mixed(self.current, mixture)
        return self._extrapolated[self.gives]

    def survey_candidate(self, entries: Vector) -> Vector:
        self._candidate = self._evaluated(self._extrapolated, entries)
        return self.history.sums_between(self._candidate, self.point)

    def accept(self, slot: int) -> None:
        self.point, self.current = self._candidate, self._candidate.x
        self.history.end_move_at(self.point, slot)

    def settle(self, is_safe: bool) -> None:
        self.history.last = self.point
        if is_safe:
            self.history.safe = self.point

    def retreat(self) -> Vector:
        self.history.last, self.current = self.history.safe, self.history.safe.x
        return self.given_entries()

    def keep_best(self, which: str) -> None:
        self.best = self.own_part(which)

    def own_part(self, which: str) -> Vector:
        if which == "safe":
            return self.history.safe.x
        return self.best if which == "best" else self.current

    def spread_out(self, own: Vector, entries: Vector) -> Vector:
        """A point, as far as these rows touch it, in an array that is used again."""
        self.whole[self.needs], self.whole[self.span] = entries, own
        return self.whole

    def _evaluated(self, own: Vector, entries: Vector) -> Point:
        is_whole = own.size == self.whole.size
        return Point(own, self.evaluate(own if is_whole else self.spread_out(own, entries)))
