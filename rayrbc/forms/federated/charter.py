"""What the server knows of a federated problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.forms.federated.panel import Panel
from rayrbc.pieces.prox import Prox

NO_STEP = 1e-200  # with which a proximal map only projects


class Regression(NamedTuple):
    """The terms of a linear model. The penalties have a weight for each coordinate."""

    classifies: bool
    intercept: bool
    l1: Vector
    l2: Vector
    names: Sequence[str] | None  # of the features

    def name_of(self, coordinate: int) -> str:
        if self.intercept and coordinate == len(self.l1) - 1:
            return "the intercept"
        return repr(self.names[coordinate]) if self.names else f"x[{coordinate}]"


@dataclass(frozen=True)
class Charter:
    dimension: int
    weights: Vector  # they add up to 1
    prox: Prox
    scores: Callable[[Vector], dict[str, float]] | None = None  # of a model, on test samples
    notes: Sequence[str] = ()  # on how the data were read
    regression: Regression | None = None

    def convene(self, panel: Panel) -> "Charter":
        return self

    def pooled(self, rows: Vector, clients: Indices | slice = slice(None)) -> Vector:
        """The weighted sum, without BLAS, whose rounding may depend on its number of threads."""
        total: Vector = np.einsum("c,c...->...", self.weights[clients], rows)
        return total

    def proximal(self, x: Vector, step: Any = NO_STEP) -> Vector:
        return proximal(self.prox, x, step)


class Convener(Protocol):
    """A charter, or the way to one when its facts have to come from the clients."""

    def convene(self, panel: Panel) -> Charter: ...


def proximal(prox: Prox, x: Vector, step: Any = NO_STEP) -> Vector:
    """On copies, since a user's map may write to its argument or reuse its result."""
    return np.array(prox(x.copy(), step), dtype=np.float64)
