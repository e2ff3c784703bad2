"""The problem form that the primal-dual methods solve."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix, Vector, as_matrix, as_vector
from rayrbc.core.blocks import Partition, shares_by_cost
from rayrbc.core.errors import InputError, check_positive
from rayrbc.forms.constrained.answer import Answer
from rayrbc.forms.constrained.files import FileMatrix
from rayrbc.forms.constrained.hessian import Hessian, NotConvex, separated, symmetric
from rayrbc.forms.constrained.program import Program
from rayrbc.forms.constrained.quadratic import Quadratic
from rayrbc.linalg.products import Products
from rayrbc.linalg.slabs import ColumnSlabs
from rayrbc.pieces.cones import Cones
from rayrbc.pieces.costs import Costs, Smooth
from rayrbc.pieces.prox import Prox, as_prox
from rayrbc.protocol import Arrangement, Arrays, Judgement, Problem
from rayrbc.samplings.distributions import Full, Sampling

DEFAULT_BLOCKS = 20  # more blocks allow hardly longer steps, and make a round on Ray too small
BLOCKS_A_WORKER = 8  # so that shares of whole blocks can be even
COLUMN_OVERHEAD = 4  # what a coordinate's own step costs, in nonzeros
TIED = (
    "The penalty ties block {} to another. Give blocks as a list of sizes that follows the "
    "penalty's parts."
)


class LinearlyConstrained(Problem):
    """The general problem of convex costs under linear equations.

    It minimises `Σ (cost_j·x_j + curvature_j·x_j²/2) + Σ φ_i(x_i) + r(x)` subject to `Ax = b`. Each
    `φ_i` is a smooth cost of one block of variables, and `r` is a penalty or a constraint that has
    a proximal map. If `Ax = b` has no solution, `x` is sought among the minimisers of `‖Ax - b‖`.
    rayrbc tests for a solution before the run. If that test is inconclusive, a note says so, and
    the run converges only if the equations do have one.

    **The arrays in `result.solution`**

    - `x` is the last iterate, and `y` holds the duals of the Lagrangian `f(x) + yᵀ(Ax - b)`.
    - `x_average` is the average of the iterates since the last restart. Under `pdhg` and `pdhg_ipm`
      it equals `x`.
    - `lifted` and `lifted_y` are `x` and `y` followed by the variables and rows that rayrbc has
      added, such as the slacks of inequalities. They are present only if there are any.
    - `dual_ray` is the certificate of an infeasible problem, and `primal_ray` is that of an
      unbounded one. A certificate rules out every point up to 1e7 times the size of the iterate and
      of the data. It treats a bound of 1e20 or more as absent. Unboundedness is detected only if
      all costs are linear, quadratic or `l1`, with bounds and second-order cones.

    **The figures in `result.summary`**, in your own units

    - `largest_violation` is the largest entry of `|Ax - b|`. `violated_row` is the index of its
      row, counted from 0.
    - `bound_violation` is the largest distance of a variable from its bounds. It appears only if it
      is not 0.
    - `largest_dual_residual` is the largest error in the optimality condition of a variable.
    - `duality_gap` estimates how far the objective may be from the optimum.
    - `mismatch` is the least possible `‖Ax - b‖`, and `consistent` says whether that is 0. Both are
      left out for a program whose rows are given by limits.
    - `interior_point_steps` counts the interior-point steps of the method `pdhg_ipm`.

    **The relative errors in `result.history`**, which must all be within the tolerance

    - `primal_residual` is the worst violation of a row, divided by the size of that row's terms,
      `Σ |A_ij·x_j| + |b_i|`.
    - `dual_residual` is the worst error in a variable's optimality condition, divided by the size
      of that condition's terms, such as `|cost_j| + Σ |A_ij·y_i|`.
    - `gap` is the `duality_gap` divided by the objective.

    Each divisor has a floor, so that terms which vanish do not demand an error of exactly 0. The
    first two also have a ceiling, so that huge iterates do not pass for a solution. After the rows
    and columns are scaled, these limits are as follows.

    - For a row, let `B` be the largest right-hand side. An inequality's limit counts towards `B`
      only once the row has gone half way to it. The ceiling is `B`. The floor is the larger of
      `1e-4·B` and a small right-hand side, about the tenth percentile of the nonzero ones. A
      violation below `1e-10·B` is divided by `B`. An outlier such as 1e12 does not loosen the test
      of the other rows.
    - For a variable, the floor comes from the smaller costs, and the ceiling from the current
      duals.
    - For the gap, the floor is 1e-4 of the sum of the objective's absolute terms. If those vanish
      too, it is 1e-4 of a small cost times a small right-hand side.

    These errors do not depend on the units of the rows, the columns or the objective, with one
    exception. When rayrbc estimates the scale of your data, it may leave out a number below 1e-7 as
    a rounding error, and one above 1e7 as a placeholder. Such numbers remain part of the problem.

    Args:
        matrix: `A`, dense or sparse.
        rhs: `b`.
        cost: The linear costs, as a vector or as one number for all variables.
        curvature: The quadratic costs, at least 0, as a vector or as one number. It must be the
            same throughout a cone, and throughout a block whose penalty couples its variables or is
            your own.
        penalty: The proximal map of `r`, from `rayrbc.prox` or your own. It must not couple
            different blocks. A `Product` gives different maps to different blocks.
        smooth: The costs `φ_i`, as a list with a `Smooth` or None for each block.
        blocks: The number of blocks, or a list of their sizes. By default it is the length of
            `smooth`. Without `smooth` it is 20, or fewer if `penalty` requires that.

    Examples:
        Find the least `t` with `‖(u, v)‖ ≤ t` and `3u + 4v = 25`.

        >>> import rayrbc
        >>> problem = rayrbc.problems.LinearlyConstrained(
        ...     [[0, 3, 4]], [25], cost=[1, 0, 0], penalty=rayrbc.prox.SecondOrderCone()
        ... )
        >>> rayrbc.solve(problem).x.round(4).tolist()
        [5.0, 3.0, 4.0]
    """

    rounds = "rayrbc.forms.constrained.rounds"
    steerable_method = "primal_dual"
    default_passes = 500_000
    notes: Sequence[str] = ()  # on how the data were read
    exact = False  # whether rows that contradict each other are infeasible, and not averaged
    file: FileMatrix | None = None  # which the shards read, if the matrix is too large to hold
    hessian: Hessian | None = None  # if it couples variables

    def __init__(
        self,
        matrix: Matrix,
        rhs: Vector,
        *,
        cost: float | Vector = 0.0,
        curvature: float | Vector = 0.0,
        penalty: Prox | Callable[[Array, float], Array] | None = None,
        smooth: Sequence[Smooth | None] | None = None,
        blocks: int | Sequence[int] | None = None,
    ) -> None:
        if isinstance(matrix, FileMatrix):
            self.file = matrix
        else:
            self.matrix = matrix = as_matrix("matrix", matrix)
        rows, columns = matrix.shape
        self.rhs = as_vector("rhs", rhs, rows)
        self.answer_size = columns  # the user's variables come first; the others are auxiliary
        self._penalty = prox = as_prox(penalty, columns)
        self._named_blocks = blocks
        if blocks is None and smooth is None and (whole := prox.conic(columns)):
            blocks = _sizes(columns, DEFAULT_BLOCKS, Cones.of(whole.ranges, columns))
        if blocks is None:
            blocks = default_blocks(prox, columns) if smooth is None else len(smooth)
        self.partition = Partition(columns, blocks)
        self.blocks = len(self.partition)
        self.costs = _costs(self.partition, cost, curvature, prox, smooth)
        self.work = 2.0 * matrix.size

    def take_hessian(self, matrix: Matrix, names: Sequence[str] = ()) -> Self:
        """Add `xᵀ·matrix·x/2` for the user's variables, which have only bounds. Call it once."""
        costs, size, sign = self.costs, self.answer_size, self.answer.sign
        if matrix.shape != (size, size):
            given = " × ".join(map(str, matrix.shape))
            raise InputError(f"The Hessian is {given}, but there are {size} variables.")
        if not costs.plain or costs.l1.any() or (costs.cones and costs.cones.firsts[0] < size):
            raise InputError("A Hessian needs variables that have bounds, and no other penalty.")
        padded = scipy.sparse.csr_array(symmetric(matrix), copy=True)
        padded.resize((self.partition.dimension,) * 2)
        try:
            curvature, self.hessian = separated(padded, costs.l2, names)
        except NotConvex as reason:
            needed = "convex" if sign > 0 else "concave"
            raise InputError(f"The objective must be {needed}, and is not{reason}.") from None
        self.costs = replace(costs, l2=curvature)
        if self.hessian:
            self.notes = [*self.notes, *self.hessian.convexity.notes]
            self.work += self.hessian.given.nnz
        return self

    @cached_property
    def original(self) -> Quadratic | None:
        """What gives the verdict where a Hessian couples variables."""
        return Quadratic(self, self.hessian) if self.hessian else None

    @cached_property
    def matrix(self) -> Matrix:
        """Asking for it reads a large file whole, which the primal-dual methods never do."""
        assert self.file
        matrix = self.file.read(slice(0, self.partition.dimension))
        return matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix

    @property
    def answer(self) -> Answer:
        return Answer(self.answer_size, len(self.rhs), list(self.notes))

    def inputs(self) -> dict[str, object]:
        return {
            "matrix": self.file or self.matrix,
            "rhs": self.rhs,
            "costs": self.costs,
            "blocks": self.partition,
        } | ({"hessian": self.hessian.given} if self.hessian else {})

    @property
    def default_method(self) -> str:  # type: ignore[override]
        return "pdhg_ipm" if self.costs.plain else self.steerable_method

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        """The factors are the host's, and would keep a GPU waiting."""
        return "pdhg" if on_gpus and self.costs.plain else self.default_method

    def method_under(
        self, sampling: Sampling | None, mode: str | None, settings: Collection[str]
    ) -> str:
        takes_all = (sampling is None or type(sampling) is Full) and mode in (None, "sync")
        is_shared = set(settings) <= {"dual_step", "scale"}
        return "pdhg" if self.costs.plain and takes_all and is_shared else self.steerable_method

    def with_blocks(self, blocks: int) -> Self:
        if self._named_blocks is not None or not self.costs.plain:
            return self
        other, width = copy.copy(self), self.partition.dimension
        other.partition = Partition(width, _sizes(width, blocks, self.costs.cones))
        other.blocks = len(other.partition)
        return other

    def in_full_rounds(self, workers: int) -> Arrangement:
        """Rounds of all blocks, which alone keep several workers busy."""
        blocks = BLOCKS_A_WORKER * workers
        return Arrangement(sampling=Full(), blocks=blocks if blocks > DEFAULT_BLOCKS else None)

    def shares(self, workers: int) -> list[range]:
        """With about as many nonzeros each."""
        if workers == 1:
            return [range(self.blocks)]
        counts = self.file.counts if self.file else (self.matrix != 0).sum(axis=0)
        counts = counts + np.diff(self.hessian.given.indptr) / 2 if self.hessian else counts
        costs = np.add.reduceat(counts + COLUMN_OVERHEAD, self.partition.bounds[:-1])
        return shares_by_cost(costs, workers)

    def lift(self, x: Vector) -> Vector:
        """All the variables, from the user's."""
        return x

    def lift_prices(self, x: Vector, y: Vector) -> Vector:
        """The prices of all rows, from all the variables and the prices of the user's rows."""
        return np.r_[y, np.zeros(len(self.rhs) - len(y))]

    @property
    def data(self) -> tuple[Any, ...]:
        """What a `Program` is made of, beside the matrix."""
        return self.rhs, self.costs, self.exact, self.answer.objective_shift, self.hessian

    @cached_property
    def program(self) -> Program:
        return Program.of(ColumnSlabs.of(self.matrix), *self.data)

    def judge(self, arrays: Arrays) -> Judgement:
        x = self._all_variables(arrays, "The solution's")
        if "y" not in arrays:
            raise InputError("To judge a program's x, its duals are needed too, as y.")
        y = self._all_prices(x, arrays, "The solution's")
        if self.original:
            own = {"x": x[: self.answer_size], "y": y[: self.answer.rows]}
            return self.original.judge({**arrays, **own})
        part = self.program.only_part.load(Products(self.program.matrix.held, Device(), 1))
        return self.program.judge.judge(x, y, arrays, part)

    def warm_start(self, start: Mapping[str, Vector]) -> tuple[Vector | None, Vector | None]:
        """All the variables and all the prices, as far as they are given."""
        x = np.zeros(self.partition.dimension)
        if has_x := bool({"x", "lifted"} & set(start)):
            x = self._all_variables(start, "The start's")
            # A step too short to shrink anything brings the point into the penalty's domain.
            x = as_vector("The start", self.costs.prox(x, np.full(len(x), 1e-30)))
        y = self._all_prices(x, start, "The start's") if "y" in start else None
        return x if has_x else None, y

    def _fits(self, arrays: Arrays, name: str, length: int) -> bool:
        """With a Hessian, another method may have had other auxiliary variables and rows."""
        may_differ = self.original and "x" in arrays
        return name in arrays and not (may_differ and np.size(arrays[name]) != length)

    def _all_prices(self, x: Vector, arrays: Arrays, whose: str) -> Vector:
        own = as_vector(f"{whose} y", arrays["y"], self.answer.rows)
        if not self._fits(arrays, "lifted_y", len(self.rhs)):
            return self.lift_prices(x, own)
        lifted = as_vector(f"{whose} lifted_y", arrays["lifted_y"], len(self.rhs))
        return np.r_[own, lifted[len(own) :]]

    def _all_variables(self, arrays: Arrays, whose: str) -> Vector:
        own = (
            as_vector(f"{whose} x", arrays["x"], self.answer_size) if "x" in arrays else np.empty(0)
        )
        if not self._fits(arrays, "lifted", self.partition.dimension):
            return self.lift(own)
        lifted = as_vector(f"{whose} lifted", arrays["lifted"], self.partition.dimension)
        return np.r_[own, lifted[len(own) :]]


def default_blocks(prox: Prox, columns: int) -> int:
    partition = Partition(columns, min(columns, DEFAULT_BLOCKS))
    splits = all(prox.restrict(partition[i], columns) is not None for i in range(len(partition)))
    return len(partition) if splits else 1


def _sizes(columns: int, blocks: int, cones: Cones | None) -> int | list[int]:
    """Of at most so many blocks, as even as they can be without cutting a cone."""
    if not cones:
        return min(blocks, columns)
    bounds = cones.uncut(Partition(columns, min(blocks, columns)).bounds)
    return list(np.diff(np.unique(bounds)).tolist())


def _each(name: str, values: Any, length: int) -> Vector:
    vector = as_vector(name, values)
    return np.full(length, vector[0] if np.ndim(values) == 0 else as_vector(name, vector, length))


def _costs(
    partition: Partition,
    cost: Any,
    curvature: Any,
    penalty: Prox,
    smooth: Sequence[Smooth | None] | None,
) -> Costs:
    columns = partition.dimension
    curvature = _each("curvature", curvature, columns)
    check_positive("curvature", float(curvature.min()), or_zero=True)
    terms = np.repeat([[0.0], [0.0], [-np.inf], [np.inf]], columns, axis=1)
    maps, ranges = [], [np.empty((0, 2), np.int64)]
    if (whole := penalty.conic(columns)) is not None:
        terms[:], ranges = whole.terms, [whole.ranges]
    for block in range(len(partition) if whole is None else 0):
        span = partition[block]
        if (prox := penalty.restrict(span, columns)) is None:
            raise InputError(TIED.format(block))
        if (numbers := prox.conic(span.stop - span.start)) is not None:
            terms[:, span] = numbers.terms
            ranges.append(numbers.ranges + span.start)
        elif np.ptp(curvature[span]):
            raise InputError(f"The penalty of block {block} needs one curvature for all of it.")
        else:
            maps.append((span, prox))
    l1, l2, lower, upper = terms
    linear = _each("cost", cost, columns)
    if cones := Cones.of(np.concatenate(ranges), columns):
        for bound in np.flatnonzero(cones.uncut(partition.bounds) != partition.bounds)[:1]:
            raise InputError(TIED.format(bound - 1))
        if np.any(np.diff(curvature)[cones.roles[1:] < 0]):
            raise InputError("A second-order cone needs one curvature for all of it.")
    return Costs(linear, l1, l2 + curvature, lower, upper, maps, _smooth(partition, smooth), cones)


def _smooth(
    partition: Partition, smooth: Sequence[Smooth | None] | None
) -> list[tuple[slice, Smooth]]:
    if smooth is None:
        return []
    if len(smooth) != len(partition) or not all(isinstance(s, Smooth | None) for s in smooth):
        raise InputError(f"smooth needs a Smooth or None for each of the {len(partition)} blocks.")
    return [(partition[block], cost) for block, cost in enumerate(smooth) if cost]
