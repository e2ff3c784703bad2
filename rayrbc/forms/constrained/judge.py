"""Whether a pair `(x, y)` solves a program, and whether a ray proves that none does.

Each row and each column is held to its own terms. Those count for no less than the small data
and a fraction of the large data in use, or a row whose terms all vanish could never be met. They
count for no more than the large data in use, or runaway iterates would pass for a solution.
A row's limit is in use only once half of its room is taken, so a loose row excuses nothing.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, as_vector
from rayrbc.forms.constrained.magnitudes import Scale
from rayrbc.forms.constrained.part import Along, Peaks, Sums, Tally, tallied
from rayrbc.forms.constrained.subtotals import SPECK, tally_rows
from rayrbc.linalg.comparisons import either, larger
from rayrbc.linalg.fused import dot, numbers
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

    `parts` is one `ProgramPart` or a sharded value of them. Vectors of the rows are on `device`.
    """

    rhs: Array  # that `Ax` can reach, for `x` counted from the origin
    amounts: Array  # the unit of each row
    prices: Array  # and of its price
    demands: Array  # of each row, in its unit; all infinite if no row's data tell a scale
    ceilings: Array  # on what the data of other rows may excuse, in the same units
    blur: Array  # the rounding of a far origin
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
    device: Device = field(default_factory=Device)

    def on(self, device: Device) -> "ProgramJudge":
        """From the host."""
        names = "rhs", "amounts", "prices", "demands", "ceilings", "blur"
        vectors = {name: device.put_constant(getattr(self, name)) for name in names}
        return replace(self, **vectors, device=device)

    def judge(self, x: Vector, y: Vector, rays: Arrays, parts: Any) -> Judgement:
        """Of all the variables and prices, the auxiliary ones too."""
        y = self.device.put(y)
        tally, rows = self.with_rows(tallied(parts, parts.from_user(x), y), y)
        return self.verdict(tally, rows, self.proof(tally, y, rays, parts))

    def verdict(self, tally: Tally, rows: RowErrors, proves: Proof) -> Judgement:
        xp, violations = self.device.xp, abs(tally.product - self.rhs)
        violations = either(violations <= self.blur, 0.0, violations)
        figures: dict[str, float | str | bool] = {
            "largest_violation": float(xp.max(violations)),
            "violated_row": int(xp.argmax(violations)),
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

    def with_rows(self, tally: Tally, y: Array) -> tuple[Tally, RowErrors]:
        """The tally with its numbers on the host, and what its rows come to, in one copy."""
        rows = tally.product, tally.terms, y, self.rhs, self.amounts, self.ceilings, self.blur
        large = larger(tally.peaks.top_room, self.primal.typical)
        scales = self.primal.small, self.worths[0] / self.worths[1]
        of_rows = tally_rows(rows, self.demands, scales, large)
        relative, worth, squared_worths, squares, large, *others = numbers(
            *of_rows, *tally.sums, *tally.peaks
        )
        sums, peaks = others[: len(tally.sums)], others[len(tally.sums) :]
        worth = max(abs(worth), math.sqrt(squared_worths))
        fetched = tally._replace(sums=Sums._make(sums), peaks=Peaks._make(peaks))
        return fetched, RowErrors(relative, worth, math.sqrt(squares), large)

    def proof(self, tally: Tally, y: Array, arrays: Arrays, parts: Any) -> Proof:
        if "dual_ray" in arrays:
            ray = self.device.put(as_vector("dual_ray", arrays["dual_ray"], self.rhs.shape[0]))
            if self.infeasibility(ray, tally.peaks.top_size, parts) > 0:
                return "infeasible"
        if "primal_ray" in arrays:
            ray = as_vector("primal_ray", arrays["primal_ray"], self.width)
            if self.proves_unbounded(total(parts.along_given(ray)), y):
                return "unbounded"
        return None

    def infeasibility(self, ray: Array, size: float, parts: Any, times: float = CERTAIN) -> Array:
        """A number that is positive if the ray is a proof.

        Farkas: `ray·(Ax - b) > 0` for all `x` within the bounds, up to `times` the size.
        """
        if self.mismatch is None:
            return 0.0
        size = max(size, self.largest_demand, self.primal.typical)
        rounding = dot(abs(ray), self.blur + SPECK * size * self.amounts)
        return (total(parts.lowest(ray, times * size)) - dot(ray, self.rhs)) - rounding

    def proves_unbounded(self, along: Along, y: Array) -> bool:
        """A ray that keeps `Ax` and the bounds, and lowers the objective for ever."""
        return self.descends(along, y, CERTAIN, PENALTY_ROOM * self.largest_cost)

    def descends(self, along: Along, y: Array, times: float, least: float = 0.0) -> bool:
        """Whether the objective falls along a ray by more than the rows charge.

        Their price is so many `times` the usual one, or else the `least`.
        """
        prices, amounts = y / self.prices, along[0] * self.prices
        slope, terms, *squares = numbers(*along[1:], dot(prices, prices), dot(amounts, amounts))
        usual, amount = map(math.sqrt, squares)
        price = max(times * max(usual, self.dual.whole), least)
        return self.plain and -slope > max(price * amount, 1e-9 * terms)


def _gap(sums: Sums, rows: RowErrors) -> float:
    """How far the objective may be off."""
    return rows.worth + max(abs(sums.tilt), math.sqrt(sums.squared_tilts)) + sums.complementarity
