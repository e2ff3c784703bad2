"""Whether a pair `(x, y)` solves a program, and whether a ray proves that none does.

Each row and each column is held to its own terms. Those count for no less than the small data
and a fraction of the large data in use, or a row whose terms all vanish could never be met. They
count for no more than the large data in use, or runaway iterates would pass for a solution.
A row's limit is in use only once half of its room is taken, so a loose row excuses nothing.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.linalg import norm

from rayrbc.core.arrays import Vector, as_vector, read_only
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.forms.constrained.part import Along, Sums, Tally, tallied
from rayrbc.forms.constrained.subtotals import SPECK, tally_rows
from rayrbc.linalg.sharded import total
from rayrbc.protocol import Arrays, Judgement

Proof: TypeAlias = Literal["infeasible", "unbounded"] | None
EPSILON = float(np.finfo(float).eps)
CANCELLED = 1e-4  # of its terms: the least that an objective near zero counts for
FAINT = 1e-2  # of the prices in use: the least that a column's terms count for
CERTAIN = 1e7  # a proof must rule out all points up to this many times the size of the known ones
PENALTY_ROOM = 1e3  # the same for the largest cost, which prices need not come near
UNSETTLED = "Whether Ax = b has a solution could not be settled; the run assumed it has."
INCONSISTENT = (
    "Ax = b has no solution, so x is sought among the least-squares points, where "
    "‖Ax - b‖ = {:.6g}."
)


class RowErrors(NamedTuple):
    """What `Ax - b` comes to, less its rounding."""

    relative_violation: float
    worth: float  # at the prices; terms that happen to cancel still count
    norm: float  # in natural units
    large: float  # the largest demand or room that is in use


class Errors(NamedTuple):
    """Relative, and at most 1."""

    primal_residual: float
    dual_residual: float
    gap: float


@dataclass(frozen=True)
class ProgramJudge:
    """The side of a program that belongs to its rows, which adds up what the parts find.

    `parts` is one `ProgramPart` or a sharded value of them.
    """

    rhs: Vector  # that `Ax` can reach, for `x` counted from the origin
    amounts: Vector  # the unit of each row
    prices: Vector  # and of its price
    demands: Vector  # of each row, in its unit; all infinite if no row's data tell a scale
    ceilings: Vector  # on what the data of other rows may excuse, in the same units
    blur: Vector  # the rounding of a far origin
    primal: Scale
    dual: Scale
    worths: tuple[float, float]
    largest_demand: float
    largest_cost: float
    mismatch: float | None  # the least ‖Ax - b‖; None if it could not be found
    exact: bool  # whether rows that contradict each other make the program infeasible
    constant: float  # of the objective
    plain: bool
    width: int

    def judge(self, x: Vector, y: Vector, rays: Arrays, parts: Any) -> Judgement:
        """Of all the variables and prices, the auxiliary ones too."""
        tally = tallied(parts, parts.from_user(x), y)
        return self.verdict(tally, y, self.proof(tally, y, rays, parts))

    def verdict(self, tally: Tally, y: Vector, proves: Proof) -> Judgement:
        rows, violations = self.rows(tally, y), abs(tally.product - self.rhs)
        violations = np.where(violations <= self.blur, 0.0, violations)
        figures: dict[str, float | str | bool] = {
            "largest_violation": float(violations.max()),
            "violated_row": int(violations.argmax()),
            "largest_dual_residual": tally.peaks.users_residual,
            "duality_gap": _gap(tally.sums, rows),
        }
        if tally.peaks.users_excess:
            figures["bound_violation"] = tally.peaks.users_excess
        notes = [UNSETTLED] if self.mismatch is None else []
        if self.mismatch is not None and not self.exact:
            figures |= {"consistent": not self.mismatch, "mismatch": self.mismatch}
            notes = [INCONSISTENT.format(self.mismatch)] if self.mismatch else []
        return Judgement(1.0 if proves else max(self.errors(tally, rows)), figures, proves, notes)

    def errors(self, tally: Tally, rows: RowErrors) -> Errors:
        sums, peaks = tally.sums, tally.peaks
        if not math.isfinite(
            sums.plain_terms + sums.squared_residual + _gap(sums, rows) + rows.norm
        ):
            return Errors(math.nan, math.nan, math.nan)
        worth = self.worth(tally)
        # Prices may be huge and cancel, so a usual move must also gain next to nothing.
        steepest = max(self.largest_cost, peaks.top_pull)
        price = max(self.dual.typical, min(worth / self.worths[1] / rows.large, steepest))
        overall = peaks.top_residual / price
        primal = max(rows.relative_violation, peaks.relative_excess)
        dual = max(overall, min(peaks.relative_residual, overall / FAINT))
        return Errors(
            *(min(max(e, EPSILON), 1.0) for e in (primal, dual, _gap(sums, rows) / worth))
        )

    def worth(self, tally: Tally) -> float:
        """The size of the objective. Neither loose limits nor idle penalties add to it."""
        sums = tally.sums
        small = self.primal.small * self.dual.small * self.worths[0]
        least = CANCELLED * max(sums.plain_terms, small)
        size = min(abs(sums.plain_objective), abs(sums.plain_objective + self.constant))
        return max(size + sums.opaque_terms, least)

    def rows(self, tally: Tally, y: Vector) -> RowErrors:
        data = self.rhs, self.amounts, self.demands, self.ceilings, self.blur
        point, own = (tuple(map(read_only, v)) for v in ((tally.product, tally.terms, y), data))
        large = max(self.primal.typical, tally.peaks.top_room)
        return RowErrors(*tally_rows(point, own, self.primal.small, large))

    def proof(self, tally: Tally, y: Vector, arrays: Arrays, parts: Any) -> Proof:
        if "dual_ray" in arrays:
            ray = as_vector("dual_ray", arrays["dual_ray"], len(self.rhs))
            if self.proves_infeasible(ray, tally.peaks.top_size, parts):
                return "infeasible"
        if "primal_ray" in arrays:
            ray = as_vector("primal_ray", arrays["primal_ray"], self.width)
            if self.proves_unbounded(total(parts.along_given(ray)), y):
                return "unbounded"
        return None

    def proves_infeasible(
        self, ray: Vector, size: float, parts: Any, times: float = CERTAIN
    ) -> bool:
        """Farkas: `ray·(Ax - b) > 0` for all `x` within the bounds, up to `times` the size."""
        if self.mismatch is None:
            return False
        size = max(size, self.largest_demand, self.primal.typical)
        rounding = abs(ray) @ (self.blur + SPECK * size * self.amounts)
        return bool(total(parts.lowest(ray, times * size)) - ray @ self.rhs > rounding)

    def proves_unbounded(self, along: Along, y: Vector) -> bool:
        """A ray that keeps `Ax` and the bounds, and lowers the objective for ever."""
        penalty = PENALTY_ROOM * self.largest_cost
        return self.descends(along, max(CERTAIN * self.usual_price(y), penalty))

    def usual_price(self, y: Vector) -> float:
        return max(float(norm(y / self.prices)), self.dual.whole)

    def descends(self, along: Along, price: float) -> bool:
        """Whether the objective falls along a ray by more than the rows charge at this price."""
        product, slope, terms = along
        return self.plain and -slope > max(price * float(norm(self.prices * product)), 1e-9 * terms)


def _gap(sums: Sums, rows: RowErrors) -> float:
    """How far the objective may be off."""
    return rows.worth + max(abs(sums.tilt), math.sqrt(sums.squared_tilts)) + sums.complementarity
