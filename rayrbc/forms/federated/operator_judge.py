"""The judge of clients that can only be evaluated.

Each entry of the residual is compared with how much that entry changes when every coordinate of
`x` moves by its own size. So the error is the relative move of `x` that would explain the residual.
It depends on neither the start nor the units of the operator's entries.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.federated.charter import Charter, proximal
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.panel import Panel
from rayrbc.pieces.prox import Product, Prox
from rayrbc.protocol import Judgement

PROBES = 4
REACH = 1e-4  # of a probe, relative to each coordinate
LEAST_SIZE = 1e-3  # of a coordinate, relative to the largest
LEAST_CHANGE = 1e-6  # of an entry that has no slope, relative to itself
ROUNDING = 16 * np.finfo(float).eps


class OperatorJudge:
    def __init__(self, charter: Charter, panel: Panel) -> None:
        self.charter, self.panel = charter, panel

    def __call__(self, x: Vector) -> Judgement:
        floor = LEAST_SIZE * np.abs(x).max() or 1.0
        sizes = np.abs(x) + floor
        rows = self.panel.ask(ClientGroup.images, np.array([x, *self._probes(x, floor)]))
        image, *moved = self.charter.pooled(rows)
        if not np.isfinite(image).all():
            return Judgement(math.inf)
        changes = np.nan_to_num(np.abs(moved - image), nan=0.0, posinf=0.0).max(axis=0) / REACH
        changes = np.maximum(changes, LEAST_CHANGE * np.abs(image))
        residual, noise = np.empty_like(x), ROUNDING * self.charter.pooled(np.abs(rows[:, 0]))
        for prox, part in _parts(self.charter.prox, slice(0, len(x))):
            own = (vector[part] for vector in (x, image, sizes, changes, noise))
            residual[part], changes[part], noise[part] = _balanced(prox, *own)

        excess = np.maximum(np.abs(residual) - noise, 0.0)
        errors = np.divide(excess, changes, out=np.zeros_like(x), where=excess != 0)
        error = math.sqrt(np.mean(errors**2))
        if error and not x.any():  # no relative move leads away from zero
            error = 1.0
        worst = int(np.abs(residual).argmax())
        figures: dict[str, float | str | bool] = {
            "largest_residual": abs(float(residual[worst])),
            "largest_residual_at": f"x[{worst}]",
        }
        return Judgement(error if math.isfinite(error) else math.inf, figures)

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
