"""The image `Ax + offset`, kept by the coordinator."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.judge import level_of
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.parts import Parts
from rayrbc.methods.bregman.shard import ColumnShard
from rayrbc.pieces.losses import Loss


class Reading(NamedTuple):
    """What a measurement is made of."""

    survey: Survey
    level: float  # of the loss, above its least
    loss_gap: float


class Image:
    """It remembers the loss and its derivatives until it moves."""

    def __init__(self, parts: Parts, loss: Loss, values: Vector, value: float = math.nan) -> None:
        self.parts, self.loss, self.values = parts, loss, values
        self._value = value

    @property
    def values(self) -> Vector:
        return self._values

    @values.setter
    def values(self, values: Vector) -> None:
        self._values, self._value = values, math.nan
        self._derivatives: tuple[Vector, Vector] | None = None

    def to_change(self) -> Vector:
        """The values, which the caller is about to change in place."""
        self._value, self._derivatives = math.nan, None
        return self._values

    @contextmanager
    def in_one_place(self) -> Iterator["Image"]:
        yield self

    def refresh(self) -> None:
        """Shed the rounding errors that updates gather."""
        self.values = self.parts.gather(self.parts.ask(ColumnShard.image), self.loss.offset)

    def value(self) -> float:
        if math.isnan(self._value):
            self._value = self.loss.value(self._values)
        return self._value

    def derivatives(self) -> tuple[Vector, Vector]:
        """The loss's slope and curvature in each row."""
        if not self._derivatives:
            self._derivatives = self.loss.gradient(self._values), self.loss.curvature(self._values)
        return self._derivatives

    def aim(self, changes: Sequence[Vector]) -> tuple[float, float]:
        """`changes` come from each shard, or are one for all rows."""
        self._change = changes[0] if len(changes) == 1 else self.parts.gather(list(changes))
        if not self._derivatives:
            return self.loss.along(self._values, self._change)
        slopes, curvatures = self._derivatives
        return float(slopes @ self._change), float(curvatures * self._change @ self._change)

    def trial(self, length: float) -> float:
        values = self._values + (self._change if length == 1 else length * self._change)
        self._trial = values, self.loss.value(values)
        return self._trial[1]

    def accept(self) -> None:
        self.values, self._value = self._trial

    def read(self, scale: float = 0.0) -> Reading:
        """Survey the shards' point, whose image this is. `scale` is that of ARBCD's momentum."""
        slopes = self.loss.gradient(self._values)
        survey = Survey.total(self.parts.scatter(ColumnShard.survey, slopes, scale))
        level = level_of(self.loss, self.value(), slopes)
        return Reading(survey, level, survey.loss_gap(self.loss, self._values))
