"""What counts as large in each row of `G` and each coordinate of `x`, in any units."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from rayrbc.core.arrays import Array, Indices, Matrix, Vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.forms.equation.evidence import Evidence
from rayrbc.linalg.fused import fused, numbers
from rayrbc.linalg.sharded import plain

SUM_ROUNDING = 16 * float(np.finfo(float).eps)  # of a row, as a share of its terms
FAINT = 1e-6  # the weight of a scale that serves only where there is no other
ALIKE = 30.0  # the ratio up to which two sizes count as being in the same units
# A row's constant is none if it is below these shares of its group's terms, or of its own.
STRAY, NEGLIGIBLE = 1e-13, 1e-4
APART = 1e4  # a gap in the rows' scales, above which a minority are outliers
NO_ROW, NO_COLUMN = 1e-300, 1e-100  # stand for zero, which could not be divided by
SQUARABLE = 1e140


class Extremes(NamedTuple):
    """All that rows need to know of the others: numbers, or for each row those of its group."""

    flattest: Any  # of the slopes that are not zero
    steepest: Any
    largest: Any  # entry of `x`
    reach: Any  # the largest such entry that a row feels

    @classmethod
    def of(cls, x: Array, evidence: Evidence, groups: Indices | None = None) -> "Extremes":
        felt = _where_felt(evidence.slopes)
        entries = -felt, evidence.slopes, abs(x), evidence.sizes / felt
        most: list[Any] = numbers(*map(namespace(x).max, entries))
        if groups is not None:
            # A group without a constant has the solution zero, so it needs the others' sizes.
            is_driven = _most_in(groups, np.abs(evidence.constants)) > 0
            pairs = zip(entries, most, strict=True)
            most = [np.where(is_driven, _most_in(groups, values), top) for values, top in pairs]
        return cls(-most[0], *most[1:])

    @classmethod
    def joined(cls, parts: list["Extremes"]) -> "Extremes":
        return cls(min(part.flattest for part in parts), *np.max(parts, axis=0)[1:].tolist())

    @property
    def evenness(self) -> Any:
        """1 if the slopes are alike, and less by as much as they are not."""
        return np.minimum(1.0, ALIKE * self.flattest / np.maximum(self.steepest, NO_ROW))


class ReferenceScales(NamedTuple):
    """What the residual of each row, and the move of each coordinate, is divided by."""

    rows: Vector
    columns: Vector
    rounding: Vector  # as a share of `rows`

    @classmethod
    def of(cls, x: Array, evidence: Evidence, extremes: Extremes, is_exact: bool) -> Self:
        """A row's own terms, and a loan for the case that they all vanish at the solution.

        The loan is the size that its terms would have if all entries of `x` were like the largest.
        It is only as good as the units are alike, and a row with its own constant needs little.
        """
        evenness, felt = extremes.evenness, np.minimum(extremes.reach, extremes.largest)
        trust = 1.0 if is_exact else evenness  # a steep function's secant is far above its slope
        lent = np.where(extremes.reach > 0, felt, extremes.largest)
        shared = evenness, trust * felt, lent, extremes.largest
        return cls(*_reference_scales(x, *evidence[:4], *map(plain, shared)))


@fused
def _reference_scales(
    x: Array,
    values: Array,
    sizes: Array,
    slopes: Array,
    constants: Array,
    evenness: Array,
    trusted: Array,
    lent: Array,
    largest: Array,
) -> tuple[Array, Array, Array]:
    xp, values, at_largest = namespace(x), abs(values), slopes * trusted
    is_undriven = abs(constants) <= xp.maximum(STRAY * at_largest, NEGLIGIBLE * sizes)
    credit = xp.where(is_undriven, 0.0 * x + evenness, FAINT * evenness)
    # Terms may also be small by chance, so any row may borrow a few times its own.
    loan = xp.clip(ALIKE * sizes, credit * at_largest, evenness * at_largest)
    # A multiplier is a term of its row too, but a vast one must not hide the others.
    multiplier = xp.clip(ALIKE * sizes, FAINT * values, values)
    rows = sizes + multiplier + loan + NO_ROW
    neighbours = xp.minimum(sizes / _where_felt(slopes), largest)
    columns = abs(x) + evenness * neighbours + credit * lent + NO_COLUMN
    rounding = SUM_ROUNDING * (1 + (values + xp.where(is_undriven, at_largest, 0.0)) / rows)
    return rows, columns, rounding


def check_squares(name: str, residual: Vector, smallest: float = 1 / SQUARABLE) -> None:
    size = float(max(residual.max(), -residual.min()))
    if size and not smallest <= size <= SQUARABLE:
        raise InputError(
            f"{name} has entries of up to {size:.1e}, whose squares float64 cannot hold in the "
            "course of a run. Change the units to bring them nearer to 1."
        )


def groups_of(matrix: Matrix) -> Indices | None:
    """Numbers the sets of equations that share no variable, or None if there is only one."""
    if not scipy.sparse.issparse(matrix):
        if matrix[0].all():
            return None
        matrix = scipy.sparse.csr_array(matrix != 0)
    elif not matrix.data.all():
        matrix = matrix != 0
    count, groups = connected_components(matrix, directed=False)
    return groups if count > 1 else None


def scales_of(evidence: Evidence) -> Array:
    """How large the unknowns are that each row feels, or that its constant calls for."""
    return (evidence.sizes + abs(evidence.constants)) / _where_felt(evidence.slopes)


@fused
def small_scales(scales: Array, reach: Array) -> Array:
    """Those far below the largest, and zero for the others."""
    return namespace(scales).where(APART * scales < reach, scales, 0.0)


def tiers_of(scales: Vector) -> Indices:
    """0 for most rows, and more for outliers, such as those whose constant is a placeholder."""
    felt = scales[scales > 0]
    if not felt.size or felt.max() <= APART * (middle := np.quantile(felt, 0.5, method="lower")):
        return np.zeros(scales.size, np.int64)
    upper = np.sort(felt[felt >= middle])
    return np.searchsorted(upper[1:][upper[1:] > APART * upper[:-1]], scales, side="right")


@fused
def _where_felt(slopes: Array) -> Array:
    return namespace(slopes).where(slopes > 0, slopes, np.inf)


def _most_in(groups: Indices, values: Vector) -> Vector:
    most = np.full(groups.max() + 1, -np.inf)
    np.maximum.at(most, groups, values)
    return most[groups]
