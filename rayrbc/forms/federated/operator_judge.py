"""The judge of clients that can only be evaluated.

Each entry of the residual is compared with how much that entry changes when every coordinate of
`x` moves by its own size. So the error is the relative move of `x` that would explain the residual.
A point far out along a direction in which nothing changes would pass that test at any residual, so
the error grows as the change along `x` itself vanishes.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.charter import Charter, proximal
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.panel import Panel
from rayrbc.pieces.prox import Product, Prox
from rayrbc.protocol import Judgement

PROBES = 4
REACH = 1e-4  # of a probe, relative to each coordinate
LEAST_SIZE = 1e-12  # of a coordinate, relative to the largest
SMALL, UNSETTLED = 1e-6, 1e-3  # the size and the own error of a coordinate that may stand for zero
USUAL_RADIAL = 0.25  # the change along `x`, relative to that along a probe
LEAST_CHANGE = 1e-6  # of an entry that has no slope, relative to itself
ROUNDING = 16 * np.finfo(float).eps


class Findings(NamedTuple):
    residual: Vector
    errors: Vector  # of each entry
    radial: float  # from 1 down to 0, where scaling `x` changes nothing

    @property
    def error(self) -> float:
        plain = math.sqrt(np.mean(self.errors**2))
        error = max(plain, (plain - 4 * ROUNDING) / max(self.radial, LEAST_SIZE))
        return error if math.isfinite(error) else math.inf


class OperatorJudge:
    def __init__(self, charter: Charter, panel: Panel) -> None:
        self.charter, self.panel = charter, panel

    def __call__(self, x: Vector) -> Judgement:
        found, largest = self.findings(x), np.abs(x).max()
        error, residual = found.error, np.abs(found.residual)
        # A coordinate whose solution is zero is approached, but never to a relative accuracy.
        unsettled = found.errors * (np.abs(x) + LEAST_SIZE * largest) > UNSETTLED * np.abs(x)
        vanishing = (x != 0) & (np.abs(x) < SMALL * largest) & unsettled
        if vanishing.any():
            without = self.findings(np.where(vanishing, 1e-30 * x, x))
            error = min(error, max(without.error, np.abs(x[vanishing]).max() / largest))
        if 0 < error < math.inf and not largest:  # no relative move leads away from zero
            error = 1.0
        figures: dict[str, float | str | bool] = {
            "largest_residual": float(residual.max()),
            "largest_residual_at": f"x[{residual.argmax()}]",
        }
        return Judgement(float(error), figures if np.isfinite(residual).all() else {})

    def findings(self, x: Vector) -> Findings:
        floor = LEAST_SIZE * np.abs(x).max() or 1.0
        scaled = self.charter.proximal(x + REACH * x)
        sizes = np.abs(x) + floor
        rows = self.panel.ask(ClientGroup.images, np.array([x, scaled, *self._probes(x, floor)]))
        image, along, *moved = self.charter.pooled(rows)
        if not np.isfinite(image).all():
            return Findings(image, np.full(len(x), np.inf), 1.0)
        changes = np.nan_to_num(np.abs(moved - image), nan=0.0, posinf=0.0).max(axis=0) / REACH
        changes = np.maximum(changes, LEAST_CHANGE * np.abs(image))
        residual, noise = np.empty_like(x), ROUNDING * self.charter.pooled(np.abs(rows[:, 0]))
        for prox, part in _parts(self.charter.prox, slice(0, len(x))):
            own = (vector[part] for vector in (x, image, sizes, changes, noise))
            residual[part], changes[part], noise[part] = _balanced(prox, *own)

        excess = np.maximum(np.abs(residual) - noise, 0.0)
        errors = np.divide(excess, changes, out=np.zeros_like(x), where=excess != 0)
        radial = 1.0
        if np.array_equal(scaled, x + REACH * x) and np.isfinite(along).all():  # x may grow
            shares = np.abs(along - image) / REACH / np.where(changes > 0, changes, np.inf)
            radial = min(math.sqrt(np.mean(shares**2)) / USUAL_RADIAL, 1.0)
        return Findings(residual, errors, radial)

    def _probes(self, x: Vector, floor: float) -> Iterator[Vector]:
        """Opposite pairs inside the constraints. No coordinate changes its sign."""
        rng = np.random.default_rng(0)
        for _ in range(PROBES // 2):
            shares = rng.choice([-1.0, 1.0], len(x)) * rng.uniform(1.0, 2.0, len(x))
            for share in (shares, -shares):
                move = share * x + np.copysign(np.abs(share) * floor, x)
                yield self.charter.proximal(x + REACH * move)


def _parts(prox: Prox, rows: slice) -> Iterator[tuple[Prox, slice]]:
    """The maps of a product, each of which may have units of its own."""
    if not isinstance(prox, Product):
        yield prox, rows
        return
    for i, own in enumerate(prox.maps):
        inside = prox.partition[i]
        yield from _parts(own, slice(rows.start + inside.start, rows.start + inside.stop))


def _balanced(
    prox: Prox, x: Vector, image: Vector, sizes: Vector, changes: Vector, noise: Vector
) -> tuple[Vector, Vector, Vector]:
    """What the map leaves of the image, with the changes and the noise to measure that by."""
    separable = prox.coordinatewise(len(x)) is not None
    step: Any
    if separable:
        step = sizes / np.where(changes > 0, changes, changes.max() or 1.0)
    else:
        step = np.linalg.norm(sizes) / (np.linalg.norm(changes) or 1.0)
    forward = x - step * image
    push = (forward - proximal(prox, forward, step)) / step  # exactly 0 where the map is idle
    noise = noise + ROUNDING * np.abs(forward) / step * (push != 0)
    if separable:
        return image + push, sizes / step, noise
    # Such a map spreads the error of one entry over all those that it moves.
    moved = push != 0
    changes = np.maximum(changes, moved * math.sqrt(np.mean(changes**2)))
    return image + push, changes, np.maximum(noise, moved * noise.max())
