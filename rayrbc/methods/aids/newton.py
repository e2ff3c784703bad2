"""A proximal Newton step between passes: when it is worth its cost, and how it is found."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Indices, Matrix, Vector, read_only
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.group_gauge import growth_of_norms
from rayrbc.forms.composite.parts import Parts
from rayrbc.linalg.cholesky import WORTH_KEEPING
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.gram import gram
from rayrbc.methods.aids import conjugate_newton
from rayrbc.methods.aids.dual_newton import dual_cost, dual_proposals
from rayrbc.methods.aids.group_model import GroupModel
from rayrbc.methods.aids.line_search import LineSearch, Movable, Proposal
from rayrbc.methods.aids.newton_model import exact_point, newton_point
from rayrbc.methods.aids.panels import Panels
from rayrbc.methods.aids.working_set import Chooser, WorkingSet
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import LEAST_CONSTANT
from rayrbc.pieces.losses import LeastSquares
from rayrbc.pieces.prox import Coordinatewise

LARGE, MOST_COLUMNS = 1500, 6000
MOST_ENTRIES = 30_000_000  # that are brought to one place at once
MOST_ATTEMPTS = 30  # at the model's support
TALL = 8  # rows for each column
REVIEW_COST = 100_000  # the fixed part, in entries that a pass could visit meanwhile
DEAR_PASS = 1_000_000  # entries
ALLOWANCE = 4  # a step may take this many times as long as the passes before it


class Whole(Movable, Protocol):
    """An image that is all in this process."""

    def derivatives(self) -> tuple[Vector, Vector]:
        """The loss's slope and curvature in each row."""


class Structure(NamedTuple):
    """What the ways to a step need of the problem."""

    quadratic: bool  # the loss
    held_by_l2: bool  # all but a few coordinates
    smooth: bool  # no l1, and no bounds
    grouped: bool = False
    classes: int = 1  # rows of a sample

    @classmethod
    def of(cls, problem: Composite) -> "Structure":
        loss, terms, height = problem.centred_loss, problem.numbers, problem.columns.shape[0]
        if terms is None or isinstance(loss, CountLoss):
            return cls(False, False, False)
        l1, l2, lower, upper = terms
        held = bool(len(l2) - np.count_nonzero(l2) <= height / 2)
        smooth = held and not (l1.any() or np.isfinite(lower).any() or np.isfinite(upper).any())
        grouped = problem.groups is not None
        return cls(type(loss) is LeastSquares, held, smooth, grouped, loss.rows_a_sample)


class Newton:
    """A step factorises the working set's Hessian, or for wide data goes another way.

    `credit` is the cost of the passes since the last factorisation, and `wide_credit` since any
    step. For tall data under a quadratic loss, once the Gram matrices of working sets have cost
    half as much as that of all columns, the latter is made and kept, and steps move all columns.
    """

    def __init__(self, parts: Parts, work: WorkingSet, threads: int, structure: Structure) -> None:
        self.parts, self.work, self.threads = parts, work, threads
        self.may_keep = structure.quadratic and work.dimension <= min(LARGE, parts.height / TALL)
        self.structure = structure
        self.credit = self.wide_credit = self.spent = 0.0
        self._kept: Matrix = None

    @staticmethod
    @cache
    def warm_up() -> None:
        """Load the compiled parts, so that this is not timed as iterating."""
        one, columns = np.ones(1), Stored(scipy.sparse.csc_array(np.ones((1, 1))))
        hessian = gram(columns.window(np.arange(1), slice(0, 1)), one)
        newton_point(hessian, one, one, Coordinatewise(0 * one, one, -9 * one, 9 * one), 1.0)

    def is_due(self) -> bool:
        """Count the passes of one more review."""
        passes = self._passes_cost()
        self.credit, self.wide_credit = self.credit + passes, self.wide_credit + passes
        return self._primal_is_due() or min(self._wide_costs()) <= ALLOWANCE * self.wide_credit

    def spares_first_pass(self) -> bool:
        """Whether a step would follow that pass, and owe it nothing since the model is exact."""
        if not (self.structure.quadratic and self.work.entries >= DEAR_PASS):
            return False
        return min(self._primal_cost(), self._wide_costs()[0]) <= ALLOWANCE * self._passes_cost()

    def _passes_cost(self) -> float:
        work = self.work
        visited = work.entries * work.passes if work.narrowed else work.all_entries
        return 2 * visited + work.all_entries + REVIEW_COST

    def step(self, image: Whole, search: LineSearch, exactly: bool) -> None:
        """With `exactly`, a second step follows that resolves nearly dependent columns."""
        self.wide_credit = 0.0
        if self._primal_is_due():  # the surest way, which the others must not put off
            self.credit = 0.0
            self._primal_step(image, search, exactly)
            return
        direct, conjugate = self._wide_costs()
        way = dual_proposals if direct <= conjugate else conjugate_newton.conjugate_proposals
        if length := search(image, way(self.parts, *image.derivatives())):
            self.parts.ask(Chooser.settle, length)

    def _primal_is_due(self) -> bool:
        return self._primal_cost() <= ALLOWANCE * self.credit

    def _primal_cost(self) -> float:
        """Roughly how many entries a pass could visit in the time of a step."""
        work = self.work
        if not 0 < work.columns <= MOST_COLUMNS:
            return np.inf
        if work.entries > MOST_ENTRIES and not self.parts.reach_all_rows:
            return np.inf
        products = 0.0 if self._keeps(self.spent) else self._products(work.columns, work.entries)
        return 2 * work.entries + products + _factor_cost(work.columns)

    def _wide_costs(self) -> tuple[float, float]:
        """In the dual, and by conjugate gradients."""
        work, parts = self.work, self.parts
        _, held_by_l2, smooth, grouped, classes = self.structure
        if classes > 1:  # a pass takes an exponential for each entry, and a product is far quicker
            return np.inf, conjugate_newton.COST / 20 * work.all_entries if smooth else np.inf
        if not (held_by_l2 and parts.reach_all_rows and work.columns > parts.height):
            return np.inf, np.inf
        conjugate = conjugate_newton.COST * work.all_entries if smooth else np.inf
        dual = np.inf if grouped else dual_cost(parts.height, work.dimension, work.all_entries)
        return dual, conjugate

    def _products(self, columns: int, entries: int) -> float:
        height = self.parts.height // self.structure.classes
        return entries**2 / height / (40 if entries == height * columns else 2)

    def _keeps(self, spent: float) -> bool:
        whole = self._products(self.work.dimension, self.work.all_entries)
        return self.may_keep and spent >= whole / 2

    def _primal_step(self, image: Whole, search: LineSearch, exactly: bool) -> None:
        parts, work = self.parts, self.work
        self.spent += self._products(work.columns, work.entries)
        # A large step is too dear to repeat for a few that join after it.
        if work.columns > LARGE and not self.structure.grouped:
            near = sum(parts.scatter(Chooser.count_near, image.derivatives()[0]))
            if near <= work.columns / 4:
                parts.ask(Chooser.admit_near)
        answers = parts.ask(Chooser.working_set, self._keeps(self.spent))
        points, each, entries = zip(*answers, strict=True)
        panels = Panels(parts, list(map(len, points)), sum(entries), self.structure.classes)
        x, bounds = np.concatenate(points), self._group_bounds()
        terms = each[0] if len(each) == 1 else Coordinatewise(*np.hstack(each))
        models: list[Callable[[Vector], Vector]] = [
            lambda x: self._point(panels, image, x, terms, bounds)
        ]
        if exactly and panels.entries * panels.classes <= MOST_ENTRIES:
            coarseness = np.concatenate(parts.ask(Chooser.chosen_coarseness))
            models.append(
                lambda x: exact_point(
                    panels.whole, *image.derivatives(), x, _held(terms, bounds, x), coarseness
                )
            )
        at_hand = panels.is_one and panels.classes == 1 and not self._keeps(self.spent)
        for model in models:
            target = model(x)
            move = target - x
            slope = _growth(target, x, terms.l1, bounds) + (terms.l2 * move) @ x
            change = panels.whole @ move if at_hand else panels.apply(move)
            proposal = Proposal(change, slope, (terms.l2 * move) @ move)
            if length := search(image, [proposal]):
                x = target if length == 1 else x + length * move
                parts.deal(Chooser.place, x, panels.counts)

    def _group_bounds(self) -> Indices | None:
        if not self.structure.grouped:
            return None
        return np.cumsum(np.concatenate([[0], *self.parts.ask(Chooser.chosen_groups)]))

    def _point(
        self, panels: Panels, image: Whole, x: Vector, terms: Coordinatewise, bounds: Indices | None
    ) -> Vector:
        slopes, curvatures = image.derivatives()
        threads = self.threads if len(x) >= WORTH_KEEPING or not panels.is_one else 1
        if not self._keeps(self.spent):
            hessian, gradient = panels.model(slopes, curvatures, threads)
        else:
            if self._kept is None:
                self._kept = panels.hessian(curvatures, threads)
            hessian, gradient = self._kept.copy(), panels.adjoint(slopes)
        misfit = np.sqrt(slopes @ slopes / (curvatures.mean() + LEAST_CONSTANT))
        # Beside another pass over tall data, attempts cost next to nothing.
        attempts = min(int(panels.entries / _factor_cost(len(x))), MOST_ATTEMPTS)
        if bounds is not None:
            model = GroupModel(hessian, gradient, x, terms, bounds, self.threads)
            return model.minimised(misfit, attempts)
        return newton_point(hessian, gradient, x, terms, misfit, attempts, self.threads)


def _growth(target: Vector, x: Vector, l1: Vector, bounds: Indices | None) -> float:
    if bounds is None:
        return float(l1 @ (np.abs(target) - np.abs(x)))
    return float(growth_of_norms(*map(read_only, (target, x, l1, bounds))))


def _held(terms: Coordinatewise, bounds: Indices | None, x: Vector) -> Coordinatewise:
    """With bounds that keep the members of penalised groups where they are."""
    if bounds is None:
        return terms
    held = (np.repeat(np.diff(bounds), np.diff(bounds)) > 1) & (terms.l1 > 0)
    return terms._replace(
        lower=np.where(held, x, terms.lower), upper=np.where(held, x, terms.upper)
    )


def _factor_cost(columns: int) -> float:
    """Large factors are made at the processor's full speed, and only once in a step."""
    return columns**2 * (20 + min(columns, LARGE) / 50 + max(columns - LARGE, 0) / 300)
