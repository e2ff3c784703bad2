"""The residual that a run shows, and what it is relative to."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.access import Access
from rayrbc.pieces.prox import projection

FLOOR = 1e-14  # relative residuals below this say nothing about the step
SQUARABLE = 1e140


def check_squares(name: str, residual: Vector, smallest: float = 1 / SQUARABLE) -> None:
    size = float(np.abs(residual).max())
    if size and not smallest <= size <= SQUARABLE:
        raise InputError(
            f"{name} has entries of up to {size:.1e}, whose squares float64 cannot hold in the "
            "course of a run. Change the units to bring them nearer to 1."
        )


class Gauge:
    """`refused` says that the judge did not share the last review's claim."""

    saved = keys("reference", "refused")

    def __init__(self, access: Access, is_function: bool) -> None:
        self.access, self.is_function = access, is_function
        self.reference, self.refused = 0.0, False
        self.measured_at: int | None = None  # the round

    def is_at_floor(self, norm: float) -> bool:
        return norm <= FLOOR * self.reference and not self.refused

    def has_arrived(self, norm: float, tol: float) -> bool:
        """For a review: whether the run may end here, as far as is known."""
        was_refused, self.refused = self.refused, False
        return norm / self.reference <= tol and not was_refused

    def refer_to_origin(self, origin: Vector, norm_at_start: float) -> None:
        """The residual there, or a stand-in if that is zero but for rounding."""
        values = self.access.residual(origin)
        residual, slope = self.access.norm(values), 1e6 * self._change(origin, values, 1e-6)
        self.reference = residual if residual > 1e-12 * slope else slope or norm_at_start or 1.0

    def refer_to_start(self, point: Vector, values: Vector) -> None:
        """A function need not be defined at the origin, so its slope has to lead there."""
        near, halfway, far = (self._change(point, values, -share) for share in (1e-6, 5e-3, 1e-2))
        levels_off = far < 1.5 * halfway
        guesses = [guess for guess in (1e6 * near, far if levels_off else 100 * far) if guess]
        self.reference = max(self.access.norm(values), min(guesses, default=0.0)) or 1.0

    def _change(self, point: Vector, values: Vector, share: float) -> float:
        """Of the residual, when the point grows by this share; zero if it is not defined there."""
        if not point.any():
            return 0.0
        access, nearby = self.access, (1 + share) * point
        if self.is_function and access.criteria.prox:
            # Move only the part inside the constraints; the rest of a point is a multiplier.
            inside, there = projection(access.criteria.prox), access.unscaled(point)
            nearby = point + access.scaled(inside((1 + share) * there) - inside(there))
        change = access.norm(access.residual(nearby) - values)
        return change if np.isfinite(change) else 0.0
