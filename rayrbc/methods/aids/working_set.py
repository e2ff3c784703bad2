"""Which coordinates the rounds up to the next review work on, and for how many passes."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Matrix, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.composite.optimality import Survey
from rayrbc.forms.composite.part import Part
from rayrbc.methods.aids.line_search import Proposal
from rayrbc.pieces.prox import Coordinatewise
from rayrbc.protocol import Team
from rayrbc.samplings.distributions import Importance, Shuffle, Uniform
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.rounds import Rounds
from rayrbc.samplings.stream import Sampler

LEAST_NEWCOMERS = 100
LEAST_SHARE = 1 / 640  # of the columns; beside a survey of all, so many cost nothing
MOST_PASSES = 2
NEAR = 0.9  # of the slope at which a coordinate leaves zero
PATIENCE = 10  # reviews without a new best residual


class Chooser(Part, ABC):
    """A part's side of the working set."""

    chosen: Array  # a mask of its coordinates

    @abstractmethod
    def point(self) -> Vector:
        """Its part of `x`."""

    @abstractmethod
    def place(self, values: Vector) -> None:
        """Set `x` on the working set."""

    @abstractmethod
    def propose(self, target: Vector) -> Proposal:
        """The move from its point to `target`."""

    @abstractmethod
    def settle(self, length: float) -> None:
        """Take this much of the last proposal, and forget the last stride."""

    def size(self) -> tuple[int, int, int]:
        """Of all its columns: their number, their entries, and the cost of a product."""
        return self.columns.shape[1], self.columns.entries, self.columns.product_cost

    def working_set(self, whole: bool) -> tuple[Vector, Coordinatewise, int]:
        """Its `x`, penalty and entries. If `whole`, it first takes in all columns."""
        if whole:
            self.chosen = np.ones_like(self.chosen)
        self._which = which = self.chosen.nonzero()[0]
        terms = Coordinatewise(*(term[which] for term in self.terms))
        return self.point()[which], terms, self.columns.lengths(which)

    def chosen_groups(self) -> Indices:
        """Their sizes."""
        bounds: Any = self.groups
        return np.diff(bounds)[self.chosen[bounds[:-1]]]

    def chosen_classes(self) -> Indices:
        return self._which % self.loss.rows_a_sample

    def chosen_coarseness(self) -> Vector:
        return self.coarseness(self._which)

    def chosen_columns(self) -> Matrix:
        return self.columns.select(self._which)

    def chosen_rows(self, rows: slice) -> Matrix:
        return self.columns.window(self._which, rows)

    def chosen_adjoint(self, u: Vector) -> Vector:
        return self.adjoint(u)[self._which]

    def chosen_image(self, move: Vector) -> Vector:
        whole = np.zeros(len(self.chosen))
        whole[self._which] = move
        return self.apply(self.device.put(whole))

    def count_near(self, slopes: Vector) -> int:
        """Find the coordinates outside the set that `l1` only just holds at zero."""
        l1 = self.terms.l1
        self._near = (np.abs(self.adjoint(slopes)) > NEAR * l1) & (l1 > 0) & ~self.chosen
        return int(np.count_nonzero(self._near))

    def admit_near(self) -> None:
        self.chosen = self.chosen | self._near

    def violations(self, most: int) -> Vector:
        """The highest scores off the support, from the last survey."""
        scores = self.gauge.scores
        scores = scores[(scores > 0) & (scores < np.inf)]
        return np.partition(scores, -most)[-most:] if len(scores) > most else scores

    def choose(self, threshold: float, listed: bool) -> tuple[int, int, Indices | None]:
        """Work on the support and on what scores this high: its size, entries and blocks."""
        self.chosen = self.gauge.scores >= threshold
        which, blocks = self.chosen.nonzero()[0], None
        if listed:
            narrow = len(self.owned) == len(self.chosen)
            blocks = (which if narrow else np.flatnonzero(self.chosen_blocks())) + self.owned.start
        return len(which), self.columns.lengths(which), blocks

    def chosen_blocks(self) -> Array:
        if len(self.owned) == len(self.chosen):
            return self.chosen
        return np.logical_or.reduceat(self.chosen, self.bounds[:-1])


class WorkingSet:
    """The support, and at most as many of the coordinates that would gain most by joining it."""

    saved = keys("blocks", "columns", "entries", "passes", "narrowed", "best", "stalled")

    def __init__(self, team: Team, sampler: Sampler, wanted: bool, listed: bool) -> None:
        # The sets of other samplings have a structure that a subset of blocks would break.
        suits = type(sampler.sampling) in (Shuffle, LocalShuffle, Uniform, Importance) or not listed
        self.wanted, self.listed = wanted and suits, wanted and suits and listed
        sizes = zip(*team.ask(Chooser.size), strict=True)
        self.dimension, self.all_entries, self.review_cost = map(sum, sizes)
        self.blocks = np.empty(0, np.int64)
        self.columns = self.entries = self.stalled = 0
        self.passes, self.narrowed, self.best = 1, False, math.inf

    @property
    def draws(self) -> bool:
        """Whether the rounds up to the next review come from `rounds`."""
        return self.narrowed and self.listed

    def renew(self, team: Team, survey: Survey, residual: float) -> None:
        room = max(survey.support, LEAST_NEWCOMERS, int(LEAST_SHARE * self.dimension))
        threshold = math.ulp(0.0)
        if self.dimension <= 2 * room and not survey.support:
            threshold = 0.0  # with so few columns, one Newton step on all may end the run
        elif survey.violators > room:
            scores = np.concatenate(team.ask(Chooser.violations, room))
            threshold = np.partition(scores, -room)[-room] * (1 - 1e-9)  # keeps twins together
        columns, entries, blocks = zip(
            *team.ask(Chooser.choose, threshold, self.listed), strict=True
        )
        self.columns, self.entries = sum(columns), sum(entries)
        self.stalled = 0 if residual < self.best else self.stalled + 1
        self.best = min(self.best, residual)
        # A run that is down to rounding takes whole passes, or its budget would last for ever.
        stuck = self.stalled > PATIENCE and 10 * self.entries < self.all_entries
        self.narrowed = self.wanted and self.columns > 0 and not stuck
        # A review reads all columns, so the passes before it should take about as long.
        affordable = round((self.review_cost + self.entries) / (2 * self.entries + 1))
        self.passes = min(max(affordable, 1), MOST_PASSES) if self.narrowed else 1
        if self.listed:
            self.blocks = np.concatenate(blocks)

    def rounds(self, sampler: Sampler, review: int) -> Rounds:
        """The rounds after a review: the run's sampling, on these blocks alone."""
        sampling, count = sampler.sampling, len(self.blocks)
        if isinstance(sampling, Importance):
            sampling = Importance(sampler.marginals[self.blocks])
        rng = np.random.default_rng([sampler.seed, review, 1])
        return Rounds.singles(
            self.blocks[sampling.draw_many(rng, count, count * self.passes).blocks]
        )
