"""Poisson inverse problems with any matrix or operator."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, Vector
from rayrbc.core.errors import InputError, check_choice, check_count, check_positive
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.streamed import Streamed
from rayrbc.forms.restoration.form import Exposed, StoredCounts
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.linalg.columns import Stored
from rayrbc.linalg.implicit import Foreign
from rayrbc.pieces.counts import Poisson, ReverseKL
from rayrbc.pieces.prox import ElasticNet
from rayrbc.problems.pictures import generator
from rayrbc.problems.sizes import MOST_GENERATED, check_empty_columns
from rayrbc.readers.by_columns import is_large, survey_matrix
from rayrbc.readers.files import PathLike
from rayrbc.readers.inputs import is_path, matrix_from, vector_from
from rayrbc.readers.limits import check_shape

LEAST_SHARE = 1e-14  # of the largest count; a smaller mean is lost in the rounding of `Ax`
NO_COUNT = 1e-6  # more than this is a true count, however large a placeholder beside it is


def poisson(
    matrix: Matrix | PathLike | None = None,
    counts: Matrix | PathLike | None = None,
    *,
    direction: str = "forward",
    background: float | Matrix | PathLike = 0.0,
    l1: float = 0.0,
    l2: float = 0.0,
    blocks: int | Sequence[int] | None = None,
    size: int | None = None,
    seed: int = 0,
    header: bool | None = None,
) -> Composite:
    """Recover a non-negative `x` from Poisson counts whose means are `Ax + background`.

    It minimises `KL(counts, Ax + background) + l1·‖x‖₁ + l2/2·‖x‖²` over `x ≥ 0`, where `KL` is the
    Kullback-Leibler divergence. A positive count in an empty row without background is refused.
    Tiny positive counts, as in the tails of noiseless data, are raised to
    `min(1e-6, 1e-14·max(counts))`, because rounding would swamp their means.

    Args:
        matrix: `A`, which must be non-negative: a dense or sparse array, a file, or a
            `LinearOperator` of SciPy or PyLops. An operator's `rmatvec` must be the adjoint of its
            `matvec`, which is tested on one vector. An operator is solved by `projected_cg`. With
            PyLops, `x` has the shape `dims`, and `counts` and `background` may have the shape
            `dimsd`.
        counts: One for each row, as an array or a file. They may be zero or fractional, but not
            negative.
        direction: `"forward"`, or `"reverse"` for `KL(Ax + background, counts)`, which takes no
            operator. In reverse, a zero count forces `x` to zero in every column with an entry in
            its row, and a note says how many.
        background: A known mean count, for all rows or for each.
        l1: The strength of the penalty that sets entries to zero.
        l2: The strength of the ridge penalty.
        blocks: The number of blocks, or a list of their sizes. By default each coordinate is a
            block.
        size: In place of `matrix` and `counts`, generate a square instance with this many rows,
            at most 10,000. All entries of both are uniform between 0 and 1.
        seed: The seed of the generated instance.
        header: Whether the first row of a text table holds names. By default this is detected.

    Returns:
        The problem.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.poisson([[1.0, 0.0], [1.0, 1.0]], counts=[2.0, 5.0])
        >>> rayrbc.solve(problem).x.round(2)
        array([2., 3.])
    """
    check_choice("direction", direction, ("forward", "reverse"))
    if size is not None and matrix is None and counts is None:
        check_count("size", size, most=MOST_GENERATED)
        check_shape("size", (size, size), size**2)
        rng = generator(seed)
        matrix, counts = rng.random((size, size)).T, rng.random(size)
    elif size is not None or matrix is None or counts is None:
        raise InputError("poisson needs matrix and counts, or else size for a generated instance.")
    check_positive("l1", l1, or_zero=True)
    check_positive("l2", l2, or_zero=True)
    level = vector_from("background", background) if is_path(background) else background
    if Foreign.fits(matrix):
        if direction != "forward":
            raise InputError("direction=reverse needs the matrix itself, not an operator.")
        return _by_operator(matrix, counts, level, l1, l2, blocks)
    path = matrix if is_path(matrix) and is_large(matrix) else None
    if not path:
        check_empty_columns(matrix := matrix_from("matrix", matrix, header))
    columns = Streamed(survey_matrix(path)) if path else Stored(matrix)
    counts = vector_from("counts", counts, columns.shape[0])
    loss = given = (Poisson if direction == "forward" else ReverseKL)(counts, level)
    if direction == "forward" and np.any((raised := _raised(counts)) != counts):
        loss = Poisson(raised, level)
    problem: Composite
    if isinstance(loss, Poisson) and not path:
        problem = StoredCounts(Exposure(columns, loss, l1, l2, has_one_unit=False), blocks)
    else:
        problem = Composite(columns, loss, ElasticNet(l1, l2), blocks=blocks)
    problem.sources = {"loss": given}
    return problem


def _raised(counts: Vector) -> Vector:
    """Without the faint tails of noiseless data, whose means rounding would turn negative."""
    least = min(LEAST_SHARE * counts.max(), NO_COUNT)
    return np.where((counts > 0) & (counts < least), least, counts)


def _by_operator(
    operator: Any, counts: Any, level: Any, l1: float, l2: float, blocks: Any
) -> Exposed:
    columns = Foreign(operator)
    shape = tuple(getattr(operator, "dimsd", [None]))  # of what a PyLops operator gives
    counts, level = (np.ravel(one) if np.shape(one) == shape else one for one in (counts, level))
    loss = Poisson(vector_from("counts", counts, columns.shape[0]), level)
    loss.check_reach(columns)
    problem, sums = Exposed(Exposure(columns, loss, l1, l2), blocks), columns.adjoint(loss.anchor)
    problem.origin = problem.origin / np.where(sums > 1e-12 * sums.max(), sums, np.inf)
    problem.shape = tuple(map(int, getattr(operator, "dims", problem.shape)))
    return problem
