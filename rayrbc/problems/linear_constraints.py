"""Separable costs under linear constraints, which need not be consistent."""

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rayrbc.core.arrays import Array, Matrix, Vector, as_vector, namespace
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import InputError, check_choice, check_count
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.forms.constrained.files import FileMatrix
from rayrbc.forms.constrained.form import LinearlyConstrained, default_blocks
from rayrbc.forms.constrained.ranged import Ranged
from rayrbc.pieces.costs import Smooth
from rayrbc.pieces.losses import chances_of_error, logistic_losses
from rayrbc.pieces.prox import L1, Box, Product, Prox, as_prox
from rayrbc.problems.equations.sizes import announced, check_filled, filled_matrix
from rayrbc.readers.by_columns import is_large, survey_matrix
from rayrbc.readers.files import PathLike
from rayrbc.readers.headings import Columns
from rayrbc.readers.incomplete import RowRules
from rayrbc.readers.inputs import is_path, samples_from, vector_from
from rayrbc.readers.samples import binary_labels, sample_notes

__all__ = [
    "LinearlyConstrained",
    "Smooth",
    "basis_pursuit",
    "consensus",
    "constrained",
    "model_fitting",
]

ProxLike: TypeAlias = Prox | Callable[[Array, float], Array] | None
Blocks: TypeAlias = int | Sequence[int] | None


def constrained(
    matrix: Matrix | PathLike,
    rhs: Vector | PathLike | None = None,
    cost: float | Vector | PathLike = 0.0,
    curvature: float | Vector | PathLike = 0.0,
    lower: float | Vector | PathLike | None = None,
    upper: float | Vector | PathLike | None = None,
    blocks: Blocks = None,
    row_lower: float | Vector | PathLike | None = None,
    row_upper: float | Vector | PathLike | None = None,
    header: bool | None = None,
    hessian: Matrix | PathLike | None = None,
) -> LinearlyConstrained:
    """A linear or convex quadratic program, given as matrices and vectors.

    It minimises `Σ (cost_j·x_j + curvature_j·x_j²/2) + xᵀQx/2` over `lower ≤ x ≤ upper`, where `Q`
    is the `hessian`. Give the constraints in one of two ways:

    - With `rhs`, they are the equations `Ax = b`. If those contradict each other, `x` is sought
      among the minimisers of `‖Ax - b‖`.
    - With `row_lower`, `row_upper` or both, they are `row_lower ≤ Ax ≤ row_upper`. These must hold
      exactly, or else the program is infeasible.

    Each of `cost`, `curvature`, `lower`, `upper`, `row_lower` and `row_upper` is one number for all
    entries, a vector, or a file. Bounds and limits may be infinite. Very loose limits, such as
    1e20, and rounding errors in place of zeros do not disturb the scaling.

    **The Hessian must be positive semidefinite**, which is tested before the run. Rounding often
    leaves a singular Hessian with slightly negative eigenvalues. What happens depends on their
    size, relative to the diagonal:

    - A size of up to 1e-4 is accepted if the rounding of the entries explains it. That may be the
      rounding of float64, of float32, or of text with 6 to 15 digits. The diagonal is raised to
      make up for it, and beyond 1e-10 a note says so.
    - Otherwise, a size of up to 1e-7 is ignored if the constraints keep `x` near the solution, as
      in a portfolio. If they do not, the most that the negative curvature could gain is added to
      the error, so the run may end unsolved.
    - A larger size is refused. The exception is a variable whose entries in `Q` are all below
      1e-12, and below 1e-13 of the largest entry. Those entries are treated as zeros.

    A very large and ill-conditioned Hessian may be too costly to prove convex. A note then says so,
    and the error includes how far an undetected negative eigenvalue could lower the objective
    within the bounds. Such a run usually ends as `stalled`, and returns its best point.

    The result is always checked against the Hessian as you gave it, so with a Hessian each worker
    keeps a copy of the whole program. A run may end unsolved if the curvatures differ by a factor
    of about 1e12. An eigenvalue below about 1e-15 times the entries of `Q` counts as zero, because
    rounding could explain it. This does not apply if the entries are exact, as whole numbers are.

    Args:
        matrix: `A`, as a dense or sparse matrix or a file. If `rows + columns` exceeds 1,000,000, a
            sparse matrix must have at least `(rows + columns)/4` stored entries. A .npy, .npz,
            Matrix Market or LIBSVM file with more than 2²⁴ entries is read in parts: each worker
            reads its own columns, so every node must see the file. `check_solution` reads it whole.
        rhs: `b`, as a vector or a file.
        cost: The linear cost of each variable.
        curvature: The second derivative of each variable's own cost, at least 0.
        lower: The lower bounds on `x`. By default there are none.
        upper: The upper bounds on `x`. By default there are none.
        blocks: The number of blocks into which the variables are divided, or a list of their sizes.
            The default is 20, or more for many workers.
        row_lower: The lower limits on `Ax`, in place of `rhs`.
        row_upper: The upper limits on `Ax`. A row whose two limits are equal is an equation.
        header: Whether the first row of a table is a header. By default the data decide.
        hessian: `Q`, as a matrix or a file. It must be symmetric, with both triangles given.

    Returns:
        A `LinearlyConstrained` problem. That class lists what the result holds.

    Examples:
        Minimise `x₀ + 2x₁` with `x₀ + x₁ ≥ 3` and both variables between 0 and 2.

        >>> import rayrbc
        >>> problem = rayrbc.problems.constrained(
        ...     [[1, 1]], row_lower=3, cost=[1, 2], lower=0, upper=2
        ... )
        >>> rayrbc.solve(problem).x.round(4).tolist()
        [2.0, 1.0]
    """
    if (rhs is None) == (row_lower is None and row_upper is None):
        raise InputError(
            "constrained needs either rhs, or row_lower and row_upper (one of them will do). "
            "An equation among inequalities has the same number in both."
        )
    check_filled("matrix", announced(matrix))
    is_streamed = is_path(matrix) and is_large(matrix)
    source = (
        Streamed(survey_matrix(matrix)) if is_streamed else filled_matrix("matrix", matrix, header)
    )
    rows, columns = source.shape
    bounds = _each("lower", lower, columns, -np.inf), _each("upper", upper, columns, np.inf)
    costs = _each("cost", cost, columns), _each("curvature", curvature, columns)
    if rhs is None:
        limits = (
            _each("row_lower", row_lower, rows, -np.inf),
            _each("row_upper", row_upper, rows, np.inf),
        )
        problem: LinearlyConstrained = Ranged(source, limits, bounds, costs, blocks)
    else:
        problem = LinearlyConstrained(
            FileMatrix(source) if is_streamed else source,
            _vector("rhs", rhs, rows),
            cost=costs[0],
            curvature=costs[1],
            penalty=Box(*bounds),
            blocks=blocks,
        )
    if hessian is None:
        return problem
    return problem.take_hessian(filled_matrix("hessian", hessian, header))


def _each(name: str, values: Any, length: int, default: float = 0.0) -> Vector:
    """Entries may be infinite if the default is."""
    values = default if values is None else values
    values = np.full(length, values, float) if isinstance(values, Real) else values
    return _vector(name, values, length, allow_infinite=bool(default))


def _vector(name: str, values: Any, length: int, allow_infinite: bool = False) -> Vector:
    """A sparse one is refused before it is filled out."""
    if (size := announced(values, as_vector=True)) and (count := math.prod(size.shape)) > length:
        raise InputError(f"{name} has {count} entries, but {length} are needed.")
    return vector_from(name, values, length, allow_infinite)


def basis_pursuit(
    matrix: Matrix | PathLike,
    rhs: Vector | PathLike,
    blocks: Blocks = None,
    header: bool | None = None,
) -> LinearlyConstrained:
    """Find the solution of `Ax = b` that has the least `‖x‖₁`, which tends to be sparse.

    If the equations contradict each other, `x` is sought among the minimisers of `‖Ax - b‖`.

    Args:
        matrix: `A`, as a dense or sparse matrix or a file.
        rhs: `b`, as a vector or a file.
        blocks: The number of blocks of variables, or a list of their sizes. The default is 20.
        header: Whether the first row of a table is a header. By default the data decide.

    Returns:
        A `LinearlyConstrained` problem.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.basis_pursuit([[1, 0, 1], [0, 1, 1]], [2, 2])
        >>> abs(rayrbc.solve(problem).x).round(4).tolist()
        [0.0, 0.0, 2.0]
    """
    matrix = filled_matrix("matrix", matrix, header)
    rhs = _vector("rhs", rhs, matrix.shape[0])
    return LinearlyConstrained(matrix, rhs, penalty=L1(), blocks=blocks)


class _Consensus(LinearlyConstrained):
    def lift(self, x: Vector) -> Vector:
        return np.tile(x, self.blocks)


def consensus(
    costs: Sequence[Smooth | ProxLike | tuple[Smooth, ProxLike]],
    dimension: int,
    edges: Sequence[tuple[int, int]] | None = None,
) -> LinearlyConstrained:
    """Minimise `Σ cost_i(x)`, where each cost belongs to an agent on a graph.

    Each agent is a block with its own copy of `x`, and the copies are constrained to agree along
    the graph's edges. The solution's `x` is agent 0's copy, and its `lifted` holds all the copies.

    Args:
        costs: One for each of at least two agents. A cost is a `Smooth`, a proximal map, or a pair
            `(Smooth, proximal map)` that stands for their sum.
        dimension: The length of `x`.
        edges: Pairs of agents, which are numbered from 0. The graph must be connected. The default
            is a ring.

    Returns:
        A `LinearlyConstrained` problem.

    Examples:
        One agent wants `x` near `(3, 4)`, and the other keeps it in the unit ball.

        >>> import numpy as np
        >>> import rayrbc
        >>> near = rayrbc.problems.Smooth(lambda x: x - np.array([3.0, 4.0]), lipschitz=1.0)
        >>> problem = rayrbc.problems.consensus([near, rayrbc.prox.Ball(1.0)], dimension=2)
        >>> rayrbc.solve(problem).x.round(4).tolist()
        [0.6, 0.8]
    """
    check_count("The number of costs", len(costs), least=2)
    check_count("dimension", dimension)
    pairs: list[Any] = [
        cost
        if isinstance(cost, tuple)
        else (cost, None)
        if isinstance(cost, Smooth)
        else (None, cost)
        for cost in costs
    ]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError("A cost in two parts must be a pair (Smooth, proximal map).")
    matrix = scipy.sparse.kron(
        _incidence(len(costs), edges), scipy.sparse.eye_array(dimension), "csc"
    )
    problem = _Consensus(
        matrix,
        np.zeros(matrix.shape[0]),
        penalty=Product([(prox, dimension) for _, prox in pairs]),
        smooth=[smooth for smooth, _ in pairs],
        blocks=len(pairs),
    )
    problem.answer_size = dimension
    return problem


def _incidence(agents: int, edges: Sequence[tuple[int, int]] | None) -> Matrix:
    """It has the null space of the graph's Laplacian, and the root of its condition number."""
    edges = [(i, (i + 1) % agents) for i in range(agents)] if edges is None else list(edges)
    for edge in edges:
        if np.shape(edge) != (2,) or not all(end in range(agents) for end in edge):
            raise InputError(f"The edge {edge} is not a pair of agents from 0 to {agents - 1}.")
    heads, tails = np.array(edges, int).reshape(-1, 2).T
    identity = scipy.sparse.eye_array(agents, format="csr")
    incidence = identity[heads] - identity[tails]
    _, parts = connected_components(incidence.T @ incidence)
    if parts.any():
        raise InputError(f"No path of edges joins agent 0 to agent {np.argmax(parts != parts[0])}.")
    return incidence


class _ModelFitting(LinearlyConstrained):
    def lift(self, x: Vector) -> Vector:
        return np.r_[x, self.matrix[:, : len(x)] @ x - self.rhs]


def model_fitting(
    data: PathLike | tuple[Matrix, Vector],
    loss: str = "squared",
    penalty: ProxLike = None,
    blocks: Blocks = None,
    target: str | int | None = None,
    drop: Columns = None,
    header: bool | None = None,
    missing: str = "refuse",
) -> LinearlyConstrained:
    """Fit a linear model with any penalty, and with a loss that need not be smooth.

    It minimises `Σ loss(K_i·x, b_i) + penalty(x)` over the samples, which have the features `K_i`
    and the targets `b_i`. The losses are summed, not averaged, and there is no intercept. Each
    sample's residual is a further variable. The solution's `x` holds the coefficients, and its
    `lifted` holds the coefficients and then the residuals.

    Args:
        data: A file of samples, or a pair `(features, targets)`.
        loss: `squared` (half the squared error), `absolute`, `hinge` or `logistic`. The last two
            need targets with two classes.
        penalty: The penalty's proximal map, from `rayrbc.prox` or your own. By default there is
            none.
        blocks: The number of blocks of features, or a list of their sizes. The residuals form one
            more block.
        target: The name or the index of a table's column of targets.
        drop: The columns of a table to leave out.
        header: Whether the first row of a table is a header. By default the data decide.
        missing: `refuse` raises an error at a row with a missing value, and `drop` leaves it out.

    Returns:
        A `LinearlyConstrained` problem.

    Examples:
        The absolute loss ignores the outlier in the last sample.

        >>> import numpy as np
        >>> import rayrbc
        >>> features = np.array([[1.0], [2.0], [3.0], [4.0]])
        >>> targets = np.array([2.0, 4.0, 6.0, 50.0])
        >>> problem = rayrbc.problems.model_fitting((features, targets), loss="absolute")
        >>> rayrbc.solve(problem).x.round(4).tolist()
        [2.0]
    """
    check_choice("loss", loss, ("squared", "absolute", "hinge", "logistic"))
    features, targets, _ = given = samples_from(
        data, target, drop=drop, rules=RowRules(header, missing)
    )
    classifies = loss in ("hinge", "logistic")
    samples, width = features.shape
    check_filled("data", announced(features))
    if classifies:  # the misfit is the margin's excess over 1, or over 0
        features = scipy.sparse.diags_array(binary_labels(targets)) @ features
        targets = np.full(samples, float(loss == "hinge"))
    prox = as_prox(penalty, width)
    sizes = Partition(width, default_blocks(prox, width) if blocks is None else blocks).sizes
    on_misfits = np.r_[np.zeros(width), np.ones(samples)]
    parts = [scipy.sparse.csc_array(features), -scipy.sparse.eye_array(samples, format="csc")]
    logistic = Smooth(_logistic_gradient, 0.25, _logistic) if loss == "logistic" else None
    problem = _ModelFitting(
        scipy.sparse.hstack(parts, format="csc"),
        as_vector("targets", targets),
        cost=-on_misfits / 2 if loss == "hinge" else 0.0,  # max(0, -v) = (|v| - v)/2
        curvature=on_misfits * (loss == "squared"),
        penalty=Product([(prox, width), (L1({"absolute": 1, "hinge": 0.5}.get(loss, 0)), samples)]),
        smooth=[*[None] * len(sizes), logistic],
        blocks=[*sizes.tolist(), samples],
    )
    problem.answer_size = width
    problem.notes = sample_notes(given.heading, given.targets if classifies else None)
    return problem


def _logistic(margins: Array) -> float:
    return float(namespace(margins).sum(logistic_losses(margins)))


def _logistic_gradient(margins: Array) -> Array:
    return -chances_of_error(margins)
