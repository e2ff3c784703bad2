"""Bands of a picture that keep their own rows of the image, and exchange only seams and sums.

Neighbours both hold the rows of their seam, and the upper one counts them in sums.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from rayrbc.core.arrays import Device, Indices, Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.parts import Parts
from rayrbc.methods.aids.line_search import Proposal
from rayrbc.methods.bregman.descent_shard import DescentShard, Plan
from rayrbc.methods.bregman.image import Image, Reading
from rayrbc.methods.bregman.steps import Update
from rayrbc.pieces.losses import Loss
from rayrbc.protocol import Team
from rayrbc.samplings.rounds import Rounds


class Band(DescentShard):
    """Its `window` is its part of the image. It shares `above` and `below` rows at the two ends."""

    def __init__(
        self,
        problem: Composite,
        owned: range,
        start: Vector | None,
        update: Update,
        shared: Sequence[int],
    ) -> None:
        super().__init__(problem, owned, start, update)
        self.above, self.below = shared

    def load(self) -> None:
        super().load()
        rows = self.columns.rows
        self._loss = self.loss.placed(rows, Device())
        own = self.loss.placed(slice(rows.start + self.above, rows.stop), Device())
        self._own_loss = own.on_threads(self.threads)

    def set_window(self, values: Vector) -> None:
        self.window = values.copy()

    def own_rows(self) -> Vector:
        return self.window[self.above :]

    def sweep_inside(self, plan: Plan) -> Vector:
        """Sweep all that stays clear of the upper seam, and hand over the lower one."""
        order = self._order(plan)
        # The first band has no seam, but holds back as much, so that the others need not wait.
        held_back = self.columns.packed.starts[order] < (self.above or self.below)
        self._rest, self._updates = order[held_back], len(order)
        self._run(order[~held_back])
        return self.window[len(self.window) - self.below :].copy()

    def sweep_seam(self, upper_seam: Vector) -> tuple[Vector, int]:
        """End the sweep, and hand the seam back with the number of updates."""
        self.window[: self.above] = upper_seam
        self._run(self._rest)
        return self.window[: self.above].copy(), self._updates

    def take_back(self, lower_seam: Vector) -> None:
        self.window[len(self.window) - self.below :] = lower_seam

    def _run(self, order: Indices) -> None:
        image = self.device.put(self.window)
        self.steps.run(Rounds.singles(order), self.x, image, image, None)
        self.window = self.device.get(image)

    def propose(self, target: Vector) -> Proposal:
        proposal = super().propose(target)
        return proposal._replace(change=self._keep(proposal.change))

    def propose_afresh(self) -> Vector:
        """Start the image anew, with all of `Ax` as the change."""
        self.window = np.zeros(len(self.window)) + self._loss.offset
        return self._keep(self.image())

    def _keep(self, change: Vector) -> Vector:
        """Only its seams travel, the upper before the lower."""
        self._change = change
        return np.concatenate([change[: self.above], change[len(change) - self.below :]])

    def aim(self, from_above: Vector, from_below: Vector) -> tuple[float, float]:
        self._change[: self.above] += from_above
        self._change[len(self._change) - self.below :] += from_below
        return self._own_loss.along(self.own_rows(), self._change[self.above :])

    def value(self) -> float:
        return self._own_loss.value(self.own_rows())

    def trial(self, length: float) -> float:
        self._trial = self.window + (self._change if length == 1 else length * self._change)
        return self._own_loss.value(self._trial[self.above :])

    def accept(self) -> None:
        self.window = self._trial

    def read(self) -> Survey:
        return self.survey(self._loss.gradient(self.window))

    def loss_gap(self, survey: Survey) -> float:
        return survey.loss_gap(self._own_loss, self.own_rows())


class BandedImage(Image):
    """The coordinator's handle on the bands. `shared` are the rows at each of their borders."""

    def __init__(self, team: Team, shared: list[int], parts: Parts, loss: Loss, values: Vector):
        self.team, self.shared = team, shared
        super().__init__(parts, loss, values)

    @property
    def values(self) -> Vector:
        return np.concatenate(self.team.ask(Band.own_rows))

    @values.setter
    def values(self, values: Vector) -> None:
        self.parts.scatter(Band.set_window, values)
        self._value = math.nan

    @contextmanager
    def in_one_place(self) -> Iterator[Image]:
        yield (whole := Image(self.parts, self.loss, self.values))
        self.values = whole.values

    def sweep(self, plan: Plan) -> int:
        """Bands take turns at each seam, so that the result is that of one sequential sweep."""
        seams = [np.empty(0), *self.team.ask(Band.sweep_inside, plan)[:-1]]
        answers = self.team.ask_each(Band.sweep_seam, {at: (s,) for at, s in enumerate(seams)})
        returned = {at: (seam,) for at, (seam, _) in enumerate(answers[1:])}
        self.team.tell_each(Band.take_back, returned)
        self._value = math.nan
        return sum(updates for _, updates in answers)

    def refresh(self) -> None:
        self.aim(self.team.ask(Band.propose_afresh))
        self.trial(1.0)
        self.accept()

    def value(self) -> float:
        if math.isnan(self._value):
            self._value = sum(self.team.ask(Band.value))
        return self._value

    def aim(self, changes: Sequence[Vector]) -> tuple[float, float]:
        none, pairs = np.empty(0), list(zip(changes, self.shared, strict=False))
        uppers = [change[:above] for change, above in pairs]
        lowers = [change[above:] for change, above in pairs]
        calls = dict(enumerate(zip([none, *lowers[:-1]], [*uppers[1:], none], strict=True)))
        slopes, bends = zip(*self.team.ask_each(Band.aim, calls), strict=True)
        return sum(slopes), sum(bends)

    def trial(self, length: float) -> float:
        self._trial_value = sum(self.team.ask(Band.trial, length))
        return self._trial_value

    def accept(self) -> None:
        self.team.tell(Band.accept)
        self._value = self._trial_value

    def read(self, scale: float = 0.0) -> Reading:
        survey = Survey.total(self.team.ask(Band.read))
        loss_gap = sum(self.team.ask(Band.loss_gap, survey)) if survey.share < 1 else 0.0
        return Reading(survey, abs(self.value()), loss_gap)
