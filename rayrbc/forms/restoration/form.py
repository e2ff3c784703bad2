"""Poisson problems that can also be solved by whole products, and may have total variation."""

from collections.abc import Sequence

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.linalg.columns import ColumnSource
from rayrbc.linalg.implicit import Implicit
from rayrbc.linalg.with_differences import WithDifferences
from rayrbc.pieces.counts import Poisson
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.prox import ElasticNet

TOLERANCE_FOR_PICTURES = 1e-3  # a duality gap far overstates what is left to gain


class Exposed(Composite):
    """An `exposure` as a `Composite`. `stepwise` is its matrix and loss for steps on pixels."""

    loss: Poisson
    prefers_one_block = False
    first_guess: Vector | None = None  # nearer than `origin`, which errors stay relative to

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
            columns = stacked = WithDifferences.of(columns, exposure.differences)
            guide = np.zeros(columns.shape[1]) if exposure.guide is None else exposure.guide
            bias = stacked.differences_of(-guide)
            loss = CountsWithVariation(loss, exposure.variation, stacked.layout, bias)
            self.default_tol = TOLERANCE_FOR_PICTURES
        super().__init__(columns, loss, ElasticNet(exposure.l1, exposure.l2), blocks=blocks)

    @property
    def default_method(self) -> str:  # type: ignore[override]
        return "projected_cg" if self.blocks == 1 else "rbcd"

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        whole = self.with_blocks(1) if self.prefers_one_block or on_gpus else self
        return whole.default_method

    @property
    def usual_start(self) -> Vector:
        return self.origin if self.first_guess is None else self.first_guess
