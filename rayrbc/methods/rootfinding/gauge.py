"""The residual that a run shows, and what it is relative to."""

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.methods.rootfinding.access import Access
from rayrbc.pieces.prox import projection

ROUNDING = 1e-14  # relative residuals below this say nothing about the step


class Gauge:
    """`refused` says that the judge did not share the last review's claim."""

    saved = keys("reference", "refused")

    def __init__(self, access: Access, is_function: bool) -> None:
        self.access, self.is_function = access, is_function
        self.reference, self.refused = 0.0, False
        self.measured_at: int | None = None  # the round

    def is_at_floor(self, norm: float) -> bool:
        return norm <= ROUNDING * self.reference and not self.refused

    def refer_to_origin(self, origin: Vector, norm_at_start: float) -> None:
        """The residual there, or a stand-in if that is zero but for rounding."""
        values = self.access.residual(origin)
        residual, slope = self.access.norm(values), self._radial_slope(origin, values)
        self.reference = residual if residual > 1e-12 * slope else slope or norm_at_start or 1.0

    def refer_to(self, point: Vector) -> None:
        """A function need not be defined at the origin, so its slope has to lead there."""
        values = self.access.residual(point)
        self.reference = max(self.access.norm(values), self._radial_slope(point, values)) or 1.0

    def _radial_slope(self, point: Vector, values: Vector) -> float:
        if not point.any():
            return 0.0
        access, nearby = self.access, (1 + 1e-6) * point
        if self.is_function and access.rules.prox:
            # Move only the part inside the constraints; the rest of a point is a multiplier.
            inside, there = projection(access.rules.prox), access.unscaled(point)
            nearby = point + access.scaled(inside((1 + 1e-6) * there) - inside(there))
        slope = 1e6 * access.norm(access.residual(nearby) - values)
        return slope if np.isfinite(slope) else 0.0
