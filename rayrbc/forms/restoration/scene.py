"""What total variation is built from: a first estimate of the picture, and its local noise.

    tv · gain · Σ ( sqrt( |∇(x - guide·pilot)|² / noise² + 0.3² ) - 0.3 )

The pilot is a Richardson-Lucy estimate, smoothed over one pixel, and stopped where a fit to 85% of
the counts best predicts the others. The gain is the variance of the counts around that fit over
their mean. It is a little under 1 for photons, and makes the result the same in any unit. The noise
is the root of the gain times the sum of the pilot, the mean background and a tenth of the pilot's
mean. With differences in units of that noise, a bright source is all but free, and keeps its flux.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice

import numpy as np
import scipy.ndimage

from rayrbc.core.arrays import Array, Device, Vector, namespace
from rayrbc.forms.restoration.objective import UNSEEN, Exposure, Objective
from rayrbc.linalg.differences import Differences
from rayrbc.linalg.fused import fused
from rayrbc.linalg.implicit import for_products
from rayrbc.linalg.threads import default_threads
from rayrbc.pieces.variation import Variation, total

MOST_PILOT_STEPS = 200
DARK = 0.1  # of the mean brightness; the noise is taken to be at least that of this


@dataclass(frozen=True)
class Scene:
    """An exposure without variation, the shape of its `x`, and the axes that have neighbours."""

    exposure: Exposure
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    widths: tuple[float, ...] = ()  # of a blur along each axis, as deviations; else empty
    device: Device = field(default_factory=Device)  # which makes the products

    def on(self, device: Device) -> "Scene":
        """All that is derived from the result shares its one copy of the matrix."""
        exposure = replace(self.exposure, columns=for_products(self.exposure.columns, device))
        return replace(self, exposure=exposure, device=device)

    def objective(self) -> Objective:
        return Objective(self.exposure, self.device, default_threads())

    def pilots(self) -> Iterator[tuple[Array, Array]]:
        """Richardson-Lucy iterates, with momentum on their logarithms, and their means."""
        objective, xp = self.objective(), self.device.xp
        seen = objective.is_seen
        mean = (objective.total or 1.0) / total(objective.anchors)
        x = ahead = xp.where(seen, mean, 1e-12 * mean)
        sums = xp.where(seen, objective.anchors, 1.0)
        for k in range(MOST_PILOT_STEPS + 1):
            yield ahead, (means := xp.maximum(objective.means(ahead), 1e-15 * mean))
            factors = objective.adjoint(objective.counts / means)
            x, ahead = _extrapolated(x, ahead, factors, sums, mean, k / (k + 3))

    def pilot(self, steps: int) -> Vector:
        return self.device.get(next(islice(self.pilots(), steps, None))[0])

    def undershoot(self, x: Vector) -> float:
        """The share of the light by which `x` falls below half the least within a blur's reach."""
        if not self.widths:
            return 0.0
        flat, smooth = (self.device.get(pilot) for pilot, _ in islice(self.pilots(), 2))
        loss, reach = self.exposure.loss, [2 * round(4 * width) + 1 for width in self.widths]
        least = scipy.ndimage.minimum_filter(smooth.reshape(self.shape), reach).ravel()
        least -= flat * (loss.anchor @ loss.offset) / (loss.total or 1.0)
        return float(np.maximum(least / 2 - x, 0).sum() / (loss.total or 1.0))

    def penalised(self, pilot: Vector, gain: float, tv: float, guide: float) -> Exposure:
        """Differences count in units of the local noise, which spares bright sources."""
        loss, columns, device = self.exposure.loss, self.exposure.columns.built(), self.device
        soft = scipy.ndimage.gaussian_filter(pilot.reshape(self.shape), 1.0, axes=self.axes)
        anchors = device.get(columns.adjoint(device.put(loss.anchor))).reshape(self.shape)
        level = soft + DARK * soft.mean() + loss.anchor @ loss.offset / anchors.sum()
        noise = np.where(anchors > UNSEEN * anchors.max(), np.sqrt(gain * level), np.inf)
        differences = Differences.of(noise, self.axes)
        return replace(
            self.exposure,
            differences=differences,
            variation=Variation(tv * gain),
            guide=guide * soft.ravel() if guide else None,
        )


@fused
def _extrapolated(
    x: Array, ahead: Array, factors: Array, sums: Array, mean: Array, momentum: float
) -> tuple[Array, Array]:
    xp = namespace(x)
    new = xp.maximum(ahead * factors / sums, 1e-12 * mean)
    return new, new * xp.minimum(new / x, 4.0) ** momentum
