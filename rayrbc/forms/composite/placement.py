"""Where the coordinates that are solved for lie in the user's `x`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Vector, as_vector


@dataclass(frozen=True)
class Placement:
    shape: tuple[int, ...]  # of `x` in a solution
    kept: Indices | None = None  # the entries that are solved for, if not all; the rest are zero
    level: Indices | None = None  # rows of coordinates whose common shift changes nothing

    def widened(self, x: Vector) -> NDArray[Any]:
        if self.level is not None:
            x = x.copy()
            x[self.level] -= x[self.level].mean(axis=1, keepdims=True)
        if self.kept is None:
            return x.reshape(self.shape)
        whole = np.zeros(self.shape)
        whole.reshape(-1)[self.kept] = x
        return whole

    def narrowed(self, name: str, x: Any) -> Vector:
        """From an array of the user's, which messages call `name`."""
        return self.taken(as_vector(name, x.reshape(-1), math.prod(self.shape)))

    def taken(self, x: NDArray[Any]) -> Vector:
        return x.reshape(-1) if self.kept is None else x.reshape(-1)[self.kept]

    def name(self, at: int) -> str:
        return f"x[{at if self.kept is None else self.kept[at]}]"
