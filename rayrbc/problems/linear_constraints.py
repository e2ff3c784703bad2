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
    """`min cᵀx + curvature/2·‖x‖²` over `lower ≤ x ≤ upper` and `x ∈ argmin ‖Ax - b‖`.

    `row_lower ≤ Ax ≤ row_upper` may take the place of `rhs`, and then has to hold exactly. All but
    the matrix and `rhs` are one number, a vector or a file. A large file is read shard by shard.
    `header` says whether the first row of a table is one, if the rows below it do not tell.
    A symmetric, positive semidefinite `hessian` adds `xᵀ·hessian·x/2`.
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
    """`min ‖x‖₁` over `x ∈ argmin ‖Ax - b‖`. `header` is as for `constrained`."""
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
    """`min Σ cost_i(x)`, where each agent is a block with its own copy of `x`.

    A cost is a `Smooth`, a proximal map, or a pair of both. Copies agree along the `edges` of a
    connected graph on the agents, a ring by default. The solution's `x` is agent 0's copy.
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
    """`min Σ loss(K_i·x, b_i) + penalty(x)`, with the samples' misfits as further variables.

    `loss` is `squared` (half the square), `absolute`, `hinge` or `logistic`. `blocks` divides the
    features, and the misfits are one more block. `header` says whether the first row of a table is
    one, and `missing="drop"` leaves out incomplete rows.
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
