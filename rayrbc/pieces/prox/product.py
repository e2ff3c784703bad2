"""Maps side by side."""

from collections.abc import Callable, Sequence
from itertools import takewhile
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, namespace
from rayrbc.core.blocks import Partition
from rayrbc.core.errors import check_count
from rayrbc.pieces.prox.base import Conic, Coordinatewise, Grouped, Prox
from rayrbc.pieces.prox.given import as_prox, image


class Product(Prox):
    """Different proximal maps on consecutive parts of `x`.

    Args:
        parts: Pairs `(map, size)`, in the order of the coordinates. A map is a `Prox`, a function
            of `(x, step)`, a PyProximal operator, or None for no penalty.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import L1, Product, Simplex
        >>> Product([(L1(), 1), (Simplex(), 2)])(np.array([3.0, 2.0, 2.0]), 1.0).tolist()
        [2.0, 0.5, 0.5]
    """

    defined_by = ("partition", "maps")

    def __init__(self, parts: Sequence[tuple[Prox | Callable[..., Array] | None, int]]) -> None:
        check_count("The number of parts of a Product", len(parts))
        sizes = [size for _, size in parts]
        self.partition = Partition(sum(sizes), sizes)
        self.maps = [as_prox(prox, size) for prox, size in parts]
        self.dimension = self.partition.dimension

    def _parts(self) -> list[tuple[Prox, slice]]:
        return [(prox, self.partition[i]) for i, prox in enumerate(self.maps)]

    def __call__(self, x: Array, step: float | Array) -> Array:
        each = getattr(step, "ndim", 0) > 0
        steps: Any = step
        images = [image(p, x[rows], steps[rows] if each else step) for p, rows in self._parts()]
        return namespace(x).concat(images)

    def value(self, x: Array) -> float:
        return sum(prox.value(x[rows]) for prox, rows in self._parts())

    def restrict(self, rows: slice, dimension: int) -> Prox | None:
        kept = []
        first = int(np.searchsorted(self.partition.bounds, rows.start, side="right")) - 1
        for i in range(first, int(np.searchsorted(self.partition.bounds, rows.stop))):
            part = self.partition[i]
            start, stop = max(rows.start, part.start), min(rows.stop, part.stop)
            inside = slice(start - part.start, stop - part.start)
            prox = self.maps[i].restrict(inside, part.stop - part.start)
            if prox is None:
                return None
            kept.append((prox, stop - start))
        return Product(kept) if len(kept) > 1 else kept[0][0]

    def coordinatewise(self, dimension: int) -> Coordinatewise | None:
        parts = self._forms(lambda prox, size: prox.coordinatewise(size))
        return _joined(parts) if parts else None

    def grouped(self, dimension: int) -> Grouped | None:
        if not (parts := self._forms(lambda prox, size: prox.grouped(size))):
            return None
        ends = [part.bounds[1:] + self.partition.bounds[i] for i, part in enumerate(parts)]
        return Grouped(_joined([part.terms for part in parts]), np.concatenate([[0], *ends]))

    def conic(self, dimension: int) -> Conic | None:
        if not (parts := self._forms(lambda prox, size: prox.conic(size))):
            return None
        ranges = [part.ranges + self.partition.bounds[i] for i, part in enumerate(parts)]
        return Conic(_joined([part.terms for part in parts]), np.concatenate(ranges))

    def _forms(self, form_of: Callable[[Prox, int], Any]) -> list[Any]:
        """One for each map, or none if a map lacks it."""
        forms = list(takewhile(bool, map(form_of, self.maps, self.partition.sizes.tolist())))
        return forms if len(forms) == len(self.maps) else []


def _joined(parts: list[Coordinatewise]) -> Coordinatewise:
    return Coordinatewise(*map(np.concatenate, zip(*parts, strict=True)))
