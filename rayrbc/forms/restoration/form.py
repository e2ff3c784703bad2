"""Poisson problems that can also be solved by whole products, and may have total variation."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.linalg.columns import ColumnSource
from rayrbc.linalg.implicit import Implicit
from rayrbc.linalg.tied import Tied
from rayrbc.pieces.counts import Poisson
from rayrbc.pieces.prox import ElasticNet
from rayrbc.pieces.tied_counts import TiedPoisson
from rayrbc.protocol import Arrays

TOLERANCE_FOR_PICTURES = 1e-3  # a duality gap far overstates what is left to gain


class Exposed(Composite):
    """An `exposure` as a `Composite`. `stepwise` is its matrix and loss for steps on pixels."""

    loss: Poisson
    prefers_one_block = False
    runs_whole = True  # when it has one block
    first_guess: Vector | None = None  # nearer than `origin`, which errors stay relative to
    without_variation: Callable[[], Self] | None = None  # what the same arguments used to mean

    def __init__(
        self,
        exposure: Exposure,
        blocks: int | Sequence[int] | None,
        stepwise: tuple[ColumnSource, Poisson] | None = None,
    ) -> None:
        self.exposure = exposure
        columns, loss = stepwise or (exposure.columns, exposure.loss)
        self.is_implicit = isinstance(columns, Implicit)
        if self.is_implicit and blocks is None:
            blocks = 1
        if exposure.differences:
            columns = tied = Tied.of(columns, exposure.differences)
            guide = np.zeros(columns.shape[1]) if exposure.guide is None else exposure.guide
            loss = TiedPoisson(loss, exposure.variation, tied.weave, tied.differences_of(-guide))
            self.default_tol = TOLERANCE_FOR_PICTURES
        super().__init__(columns, loss, ElasticNet(exposure.l1, exposure.l2), blocks=blocks)

    @property
    def usual_start(self) -> dict[str, Vector]:
        return {} if self.first_guess is None else {"x": self.first_guess}

    def starting_at(self, start: Mapping[str, Vector], saved: Arrays) -> Self:
        """A checkpoint goes on with the penalty and the steps that it began with."""
        if "image" not in saved:
            return self
        is_older = self.without_variation and len(saved["image"]) != self.columns.shape[0]
        make: Any = self.without_variation
        problem: Self = make() if is_older else copy.copy(self)
        problem.runs_whole = False
        return problem
