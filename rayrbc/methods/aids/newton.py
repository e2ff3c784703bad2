"""A proximal Newton step on a working set that is small enough to factorise in one place."""

from collections.abc import Callable
from functools import cache, partial
from typing import Protocol

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.columns import side_by_side
from rayrbc.methods.aids.line_search import LineSearch, Movable, Proposal
from rayrbc.methods.aids.newton_model import exact_point, newton_point
from rayrbc.methods.aids.working_set import Chooser, WorkingSet
from rayrbc.pieces.prox import Coordinatewise

LARGE, MOST_COLUMNS = 1500, 6000
MOST_ENTRIES = 30_000_000
REVIEW_COST = 100_000  # the fixed part, in entries that a pass could visit meanwhile
ALLOWANCE = 4  # a step may take this many times as long as the passes before it


class Whole(Movable, Protocol):
    """An image that is all in this process."""

    def derivatives(self) -> tuple[Vector, Vector]:
        """The loss's slope and curvature in each row."""


class Newton:
    """`credit` is the cost of the passes since the last step."""

    def __init__(self, height: int, threads: int) -> None:
        self.height, self.threads, self.credit = height, threads, 0.0

    @staticmethod
    @cache
    def warm_up() -> None:
        """Load the compiled parts, so that this is not timed as iterating."""
        one = np.ones(1)
        terms = Coordinatewise(0 * one, one, -9 * one, 9 * one)
        newton_point(scipy.sparse.csc_array(one[:, None]), one, one, one, terms)

    def is_due(self, work: WorkingSet) -> bool:
        """Count the passes of one more review."""
        visited = work.entries * work.passes if work.narrowed else work.all_entries
        self.credit += 2 * visited + work.all_entries + REVIEW_COST
        return self._cost(work.columns, work.entries) <= ALLOWANCE * self.credit

    def _cost(self, columns: int, entries: int) -> float:
        """Roughly how many entries a pass could visit in the time of a step."""
        if not 0 < columns <= MOST_COLUMNS or entries > MOST_ENTRIES:
            return np.inf
        products = entries**2 / self.height / (40 if entries == self.height * columns else 2)
        # Large factors are made at the processor's full speed, and only once in a step.
        factors = columns**2 * (min(columns, LARGE) / 50 + max(columns - LARGE, 0) / 300)
        return 2 * entries + products + factors + 20 * columns**2

    def step(
        self, parts: Parts, image: Whole, search: LineSearch, columns: int, exactly: bool
    ) -> None:
        """With `exactly`, a second step follows that resolves nearly dependent columns."""
        self.credit = 0.0
        if columns > LARGE:  # such a step is too dear to repeat for a few that join because of it
            near = sum(parts.scatter(Chooser.count_near, image.derivatives()[0]))
            if near <= columns / 4:
                parts.ask(Chooser.admit_near)
        matrices, points, each, coarse = zip(*parts.ask(Chooser.working_set), strict=True)
        matrix, x = side_by_side(matrices, parts.windows, self.height), np.concatenate(points)
        terms = Coordinatewise(*map(np.concatenate, zip(*each, strict=True)))
        models: list[Callable[..., Vector]] = [partial(newton_point, threads=self.threads)]
        if exactly:
            models.append(partial(exact_point, coarseness=np.concatenate(coarse)))
        for model in models:
            target = model(matrix, *image.derivatives(), x, terms)
            move = target - x
            slope = terms.l1 @ (np.abs(target) - np.abs(x)) + (terms.l2 * move) @ x
            if length := search(image, [Proposal(matrix @ move, slope, (terms.l2 * move) @ move)]):
                x = target if length == 1 else x + length * move
                parts.deal(Chooser.place, x, [len(point) for point in points])
