"""The problem form `min f(Ax) + r(x)`."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Indices, Vector, as_matrix, as_vector, sized
from rayrbc.core.blocks import Partition, shares
from rayrbc.core.errors import InputError, check_positive
from rayrbc.forms.composite.by_columns import ColumnPart, model_of_columns
from rayrbc.forms.composite.by_rows import SampleSource, SomeSamples
from rayrbc.forms.composite.centring import Centring, best_level, unpenalised
from rayrbc.forms.composite.duals import WITH_DUALS, is_ridge
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.forms.composite.placement import Placement
from rayrbc.linalg.columns import COLUMN_COST, ColumnSource, Stored
from rayrbc.linalg.own_rows import SingleRows
from rayrbc.linalg.per_class import PerClass
from rayrbc.pieces.counts import CountLoss
from rayrbc.pieces.divergences import Burg, Euclidean, Kernel, Shannon
from rayrbc.pieces.losses import Hinge, LeastSquares, Logistic, LogLink, Loss, UsersLoss
from rayrbc.pieces.prox import Coordinatewise, Grouped, Product, Prox, as_prox
from rayrbc.pieces.softmax import Softmax
from rayrbc.protocol import A_MESSAGE, ALWAYS_TAKEN, Arrays, Judgement, Problem
from rayrbc.samplings.distributions import Sampling, Shuffle
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.solvers.newton import is_smooth, is_tall

MEANS = (Hinge, LeastSquares, Logistic, LogLink, Softmax)
LARGE_WORK = 2e6  # multiply-adds in a pass; on less, every method is quick
ENTRIES_A_WORKER = 2**24  # with more, further workers may be needed for their memory
WELL_CONDITIONED = 10  # a sample's mean curvature over `l2·samples`; dual passes grow with it
WORST_SAMPLE = 100  # the same for any one, since a few long rows that are alike hold up the rest


class Minimisation(Problem):
    """A problem for Bregman coordinate descent, convex or not."""

    default_method = "rbcd"

    def default_sampling(self) -> Sampling:
        return Shuffle()


class Composite(Minimisation):
    """The general problem `min loss(matrix @ x) + penalty(x)`.

    A penalty that ties coordinates together, such as `GroupL2`, cannot be combined with a loss for
    counts, or with the Burg or Shannon kernel, because the step would have no closed form. If a
    checked point lies outside the penalty's bounds, its figures include the largest excess as
    `bound_violation`, and that coordinate as `violated_at`.

    Args:
        matrix: A dense or sparse array. It is copied unless it is float64 in Fortran order or
            CSC.
        loss: `LeastSquares`, `Logistic`, `Poisson`, `ReverseKL`, or your own
            [`Loss`][rayrbc.problems.Loss].
        penalty: A proximal map from `rayrbc.prox` or PyProximal, or your own. By default there is
            none. With your own map, all coordinates of a block share one step size, so scale their
            columns alike.
        kernel: The geometry of the steps: `Euclidean()`, `Burg()` or `Shannon()`. By default it is
            `Burg` for `Poisson`, `Shannon` for `ReverseKL`, and else `Euclidean`. The last two
            confine `x` to non-negative values, which is their only effect unless the method's
            `constants` are changed.
        blocks: The number of blocks, or a list of their sizes. By default each coordinate or
            group is a block. A block must not cut through a group of the penalty.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, LeastSquares
        >>> from rayrbc.prox import Box
        >>> problem = Composite([[1.0, 0.0], [0.0, 1.0]], LeastSquares([0.5, 3.0]), Box(0, 1))
        >>> rayrbc.solve(problem).x.round(3).tolist()
        [0.5, 1.0]
    """

    rounds = "rayrbc.forms.composite.rounds"

    def __init__(
        self,
        matrix: Any,
        loss: Loss,
        penalty: Prox | Callable[..., Any] | None = None,
        *,
        kernel: Kernel | None = None,
        blocks: int | Sequence[int] | None = None,
    ) -> None:
        given = isinstance(matrix, ColumnSource)
        self.columns: ColumnSource = matrix if given else Stored(as_matrix("matrix", matrix))
        height, dimension = self.columns.shape
        self.loss = _checked_loss(loss, height)
        self.loss_type, self.classes = type(loss), loss.rows_a_sample
        self.kernel = loss.kernel if kernel is None else kernel
        if type(self.kernel) not in (Euclidean, Burg, Shannon):
            raise InputError(f"kernel must be Euclidean(), Burg() or Shannon(), not {kernel!r}.")
        self.penalty = as_prox(penalty, dimension)
        self.form = f"{type(loss).__name__}, {self.kernel.name}"  # tells checkpoints apart
        self.terms = self.penalty.coordinatewise(dimension)
        self.groups: Grouped | None = None  # in place of `terms`, under a built-in mean
        if self.terms is None and type(loss) in MEANS:
            self.groups = self.penalty.grouped(dimension)
        self.partition = Partition(dimension, self._natural_blocks() if blocks is None else blocks)
        self._blocks_are_named = blocks is not None
        self.blocks, self.work = len(self.partition), 2.0 * self.columns.entries
        self.shape: tuple[int, ...] = (dimension,)  # of `x` in a solution
        self.kept: Indices | None = None  # the entries of that `x` which have a column, if not all
        self.notes: list[str] = []
        self.strengths: dict[str, float] = {}  # the penalty's `l1` and `l2`, as the user knows them
        self._anchors: Vector | None = None
        self.origin = np.full(dimension, float(self.kernel.positive))  # the cold start
        if self.terms is None:
            self._check_general_penalty()
            return
        if self.kernel.positive or isinstance(loss, CountLoss):
            self._confine(self.terms)
        if isinstance(loss, CountLoss):
            self.origin = self._explain_counts(loss, self.terms)
        self.origin = self.nearest(self.origin)

    def inputs(self) -> dict[str, object]:
        return {
            "matrix": self.columns,
            "loss": self.loss,
            "penalty": self.penalty,
            "kernel": self.kernel,
            "blocks": self.partition,
        }

    def with_blocks(self, blocks: int) -> Self:
        """Runs of the present blocks, so that groups stay whole."""
        if self._blocks_are_named or blocks >= self.blocks:
            return self
        joined = copy.copy(self)
        joined.partition, joined.blocks = merged(self.partition, blocks), blocks
        joined._blocks_are_named = True
        return joined

    @property
    def default_method(self) -> str:  # type: ignore[override]
        return "sdca" if self.loss_type is Hinge else "rbcd"

    @cached_property
    def default_tol(self) -> float:  # type: ignore[override]
        """At a kink the gap is of first order in the error of `x`, and elsewhere of second."""
        return 1e-6 if self.loss_type is Hinge else Problem.default_tol

    def check_smooth(self, method: str) -> None:
        if self.loss_type is Hinge:
            raise InputError(
                f"{method} needs a smooth loss, which the hinge is not. Use sdca or newton."
            )

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        """`newton` for large data, unless passes are a cheaper way to the support or the region."""
        terms, shape = self.numbers, self.columns.shape
        is_steered = self._blocks_are_named or self.kernel.positive
        if self.loss_type is Hinge:
            return "newton" if on_gpus else self.default_method
        if is_steered or terms is None or type(self.loss) not in MEANS:
            return self.default_method
        if on_gpus:
            return "newton" if self._has_rows_for(workers) else self.default_method
        if self.work < LARGE_WORK:
            return self.default_method
        if is_tall(shape):  # between workers, a pass would send vectors as long as the data is tall
            is_shared = workers > 1 or (threads > 1 and self.columns.entries == math.prod(shape))
            wins = is_shared or type(self.loss) in (LeastSquares, Softmax)
        elif workers == 1 and threads == 1 and self._suits_dual_steps():
            return "sdca"
        else:
            wins = is_smooth(terms, shape[0])
        return "newton" if wins else self.default_method

    def _suits_dual_steps(self) -> bool:
        """Then they take up to half of Newton's time, but they gain nothing from more cores."""
        columns, terms = self.columns, self.terms
        if not (type(columns) is Stored and columns.sparse and self.loss_type in WITH_DUALS):
            return False
        if terms is None or not is_ridge(terms, self.centring):
            return False
        squares: Any = copy.copy(columns.matrix)  # shares the indices
        squares.data, weights = squares.data**2, self.loss.row_weights
        ratios = squares @ (self.loss.typical_curvature() / np.where(terms.l2, terms.l2, np.inf))
        ratios = ratios if weights is None else ratios * weights
        return bool(ratios.mean() <= WELL_CONDITIONED and ratios.max() <= WORST_SAMPLE)

    def default_sampling(self) -> Sampling:
        # In imaging, neighbouring columns reach the same rows, which then stay in the cache.
        return LocalShuffle() if issubclass(self.loss_type, CountLoss) else Shuffle()

    def workers_for_sweeps(self) -> int:
        """The most that pay. Each one shortens the products, but adds a turn that sends `Ax`."""
        height, width = self.columns.shape
        entries = self.columns.entries + COLUMN_COST * width
        quickest = math.sqrt(entries / (A_MESSAGE + height))
        return math.ceil(max(ALWAYS_TAKEN, quickest, entries / ENTRIES_A_WORKER))

    def shares(self, workers: int) -> list[range]:
        if workers > 1 and (cuts := self.columns.cuts(workers)) is not None:
            ends = [0, *np.searchsorted(self.partition.bounds, cuts).tolist(), self.blocks]
            for at in range(1, workers):  # none may be empty
                ends[at] = min(max(ends[at], ends[at - 1] + 1), self.blocks - (workers - at))
            return list(map(range, ends[:-1], ends[1:]))
        return super().shares(workers)

    @property
    def features(self) -> ColumnSource:
        """The columns, without one for each class."""
        return self.columns.source if isinstance(self.columns, PerClass) else self.columns

    @property
    def divisible_rows(self) -> int:
        """The number of samples, if workers can hold those and that sends less; else 0."""
        height, width = self.features.shape
        is_divisible = type(self.loss) in MEANS and isinstance(self.features, Stored)
        return height if is_divisible and height >= width else 0

    def _has_rows_for(self, workers: int) -> bool:
        is_stored = isinstance(self.features, Stored)
        return type(self.loss) in MEANS and is_stored and workers <= self.features.shape[0]

    def row_sources(self, workers: int, on_gpus: bool = False) -> list[SampleSource]:
        """Each worker's samples, or nothing if they are to hold columns."""
        by_rows = self._has_rows_for(workers) if on_gpus else 1 < workers <= self.divisible_rows
        return self.sample_sources(workers) if by_rows else []

    def sample_sources(self, workers: int) -> list[SampleSource]:
        """Each worker's samples, whatever the shape."""
        features: Any = self.features
        loss: Any = self.loss
        if workers == 1 and not isinstance(features, SingleRows):
            return [SomeSamples(features.part(slice(0, features.shape[1])).built, loss)]
        runs = shares(features.shape[0], [1.0] * workers)
        losses = (loss.of_samples(slice(run.start, run.stop)) for run in runs)
        return list(map(SomeSamples, features.cut_into(runs), losses))

    def warm_start(self, start: Mapping[str, Vector]) -> Vector | None:
        """The user's, on the coordinates that are solved for and within their constraints."""
        return self.nearest(self.placement.narrowed("start", start["x"])) if "x" in start else None

    def judge(self, arrays: Arrays) -> Judgement:
        """A smooth loss needs no duals, so it passes over those of other samples."""
        height, y = self.features.shape[0], None
        has_duals = "y" in arrays and self.loss_type in WITH_DUALS
        if has_duals and (self.loss_type is Hinge or np.size(arrays["y"]) == height):
            y = as_vector("y", arrays["y"], height)
        return self.judge_in_one_place()(self.placement.narrowed("x", arrays["x"]), y)

    def judge_in_one_place(self) -> CompositeJudge:
        whole = ColumnPart(self, range(self.blocks))
        if whole.centres is None:
            whole.source = whole.source.for_a_few_products()
        whole.load()
        model = model_of_columns(whole, self.centred_loss, self.columns.shape[0])
        return CompositeJudge(model, self.centring, 0.0, self.placement.name)

    @property
    def numbers(self) -> Coordinatewise | None:
        """The penalty's terms, whether or not `l1` is on groups."""
        return self.groups.terms if self.groups else self.terms

    @property
    def placement(self) -> Placement:
        classes = self.classes
        level = self._free_coordinates().reshape(-1, classes) if classes > 1 else None
        return Placement(self.shape, self.kept, level)

    @cached_property
    def centring(self) -> Centring:
        """The change of variables in which the problem is solved and judged."""
        loss, columns, classes = self.loss, self.features, self.loss.rows_a_sample
        if not (isinstance(columns, Stored) and (free := self._free_coordinates()).size):
            return Centring()
        targets = Stored(loss.targets[:, None]).moments() if type(loss) is LeastSquares else None
        return Centring.of(columns.moments(), columns.shape[0], free, classes, targets)

    @cached_property
    def centred_loss(self) -> Loss:
        loss = self.loss
        if type(loss) is LeastSquares and (level := self.centring.level):
            return loss.less(level)
        return loss if type(loss) in MEANS or isinstance(loss, CountLoss) else UsersLoss(loss)

    @cached_property
    def centred_origin(self) -> Vector:
        """The cold start. An intercept begins at the targets' level."""
        centring, loss = self.centring, self.centred_loss
        origin = centring.start(self.origin)
        if centring.constant and isinstance(loss, UsersLoss) and not origin.any():
            origin = origin.copy()
            origin[centring.intercept] = best_level(loss, self.columns.shape[0]) / centring.constant
        return origin

    def _free_coordinates(self) -> Indices:
        """Those without a penalty or a bound."""
        if self.numbers is not None:
            return unpenalised(self.numbers)
        if not isinstance(product := self.penalty, Product):
            return np.empty(0, np.int64)
        starts, sizes = product.partition.bounds, product.partition.sizes
        each = (prox.coordinatewise(size) for prox, size in zip(product.maps, sizes, strict=True))
        free = [starts[at] + unpenalised(terms) for at, terms in enumerate(each) if terms]
        return np.concatenate([np.empty(0, np.int64), *free])

    def anchors(self, span: slice) -> Vector | None:
        """A part of `Aᵀ·loss.anchor`, if that is at hand."""
        return None if self._anchors is None else self._anchors[span]

    def nearest(self, x: Vector) -> Vector:
        """The nearest point that meets the constraints."""
        if (terms := self.numbers) is None:
            return np.array(
                sized(self.penalty(x.copy(), 1e-200), len(x), "The proximal map"), float
            )
        return np.minimum(np.maximum(x, terms.lower), terms.upper)

    def _natural_blocks(self) -> int | list[int]:
        if self.terms is not None:
            return self.columns.shape[1] // self.loss.rows_a_sample
        if self.groups and not isinstance(self.penalty, Product):
            return np.diff(self.groups.bounds).tolist()
        return self.penalty.partition.sizes.tolist() if isinstance(self.penalty, Product) else 1

    def _check_general_penalty(self) -> None:
        name = type(self.penalty).__name__.strip("_")
        for kernel in (self.kernel, self.loss.kernel):
            if kernel.positive:
                raise InputError(
                    f"The {kernel.name} kernel has no closed-form step with the penalty {name}. "
                    "It combines with L1, SquaredL2, ElasticNet, Box and NonNegative."
                )
        if self.groups and np.isin(self.partition.bounds, self.groups.bounds).all():
            return
        for block in range(self.blocks):
            if self.penalty.restrict(self.partition[block], self.partition.dimension) is None:
                raise InputError(
                    f"The penalty {name} ties block {block} to others. Choose blocks that keep "
                    "its groups whole, or blocks=1."
                )

    def _confine(self, terms: Coordinatewise) -> None:
        if (below := np.flatnonzero(terms.upper < 0)).size:
            raise InputError(f"x must be non-negative, but entry {below[0] + 1} has upper < 0.")
        np.maximum(terms.lower, 0, out=terms.lower)

    def _explain_counts(self, loss: CountLoss, terms: Coordinatewise) -> Vector:
        """A start at which every column accounts for the same part of the counts."""
        sums = np.ones(self.partition.dimension)  # generated columns are scaled to this
        if isinstance(self.columns, Stored):
            loss.check(self.columns)
            sums = self._anchors = self.columns.adjoint(loss.anchor)
            if (silenced := loss.silenced(self.columns)).any():
                terms.lower[silenced] = terms.upper[silenced] = 0
                self.notes.append(
                    f"KL(Ax, b) holds {silenced.sum()} of {len(sums)} entries of x at zero, "
                    "because their columns reach a zero count."
                )
        unexplained = max(loss.total - float(loss.anchor @ loss.offset), 0.01 * loss.total)
        return unexplained / len(sums) / np.where(sums > 0, sums, np.inf)


def merged(partition: Partition, count: int) -> Partition:
    """So many runs of the blocks."""
    bounds = partition.bounds[Partition(len(partition), count).bounds]
    return Partition(partition.dimension, np.diff(bounds).tolist())


def _checked_loss(loss: Loss, height: int) -> Loss:
    if not isinstance(loss, Loss):
        raise InputError(f"loss must be an instance of a subclass of Loss, not {loss!r}.")
    if loss.length not in (None, height):
        what = "counts" if isinstance(loss, CountLoss) else "targets"
        raise InputError(f"The matrix has {height} rows, but there are {loss.length} {what}.")
    if not isinstance(loss, CountLoss | LogLink):
        check_positive(f"{type(loss).__name__}.smoothness", loss.smoothness)
    return loss
