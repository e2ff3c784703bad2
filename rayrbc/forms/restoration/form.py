"""Poisson problems that can also be solved by whole products, and may have total variation."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rayrbc.core.arrays import Device, Vector
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.restoration.choice import Choice
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.linalg.columns import ColumnSource
from rayrbc.linalg.convolution import Convolution
from rayrbc.linalg.implicit import Implicit
from rayrbc.linalg.with_differences import WithDifferences
from rayrbc.pieces.counts import Poisson
from rayrbc.pieces.counts_with_variation import CountsWithVariation
from rayrbc.pieces.prox import ElasticNet

TOLERANCE_FOR_PICTURES = 1e-3  # a duality gap far overstates what is left to gain


class Exposed(Composite):
    """An exposure as a `Composite`. `stepwise` is its matrix and loss for steps on pixels.

    A `choice` adds total variation. That takes many fits, so it waits for a run to name its device,
    or else for the first use of what depends on it.
    """

    prefers_one_block = False

    def __init__(
        self,
        exposure: Exposure,
        blocks: int | Sequence[int] | None,
        stepwise: tuple[ColumnSource, Poisson] | None = None,
        choice: Choice | None = None,
    ) -> None:
        self.plain, self.choice = exposure, choice
        self.stepwise = columns, loss = stepwise or (exposure.columns, exposure.loss)
        self.is_implicit = isinstance(columns, Implicit)
        if self.is_implicit and blocks is None:
            blocks = 1
        super().__init__(columns, loss, ElasticNet(exposure.l1, exposure.l2), blocks=blocks)
        self.first_notes: list[str] = []  # these two come before and after those of the choice
        self.last_notes: list[str] = []
        del self.notes
        if choice:
            del self.columns, self.loss
            self.loss_type, self.default_tol = CountsWithVariation, TOLERANCE_FOR_PICTURES
            self.form = self.form.replace(type(loss).__name__, CountsWithVariation.__name__)
            self.work += 8.0 * columns.shape[1]

    def exposure_on(self, device: Device) -> Exposure:
        """It is held on the host, wherever its penalty is chosen."""
        return self.choice.on(device).exposure if self.choice else self.plain

    @property
    def exposure(self) -> Exposure:
        return self.exposure_on(Device())

    @cached_property
    def columns(self) -> Any:  # type: ignore[override]
        assert self.exposure.differences
        return WithDifferences.of(self.stepwise[0], self.exposure.differences)

    @cached_property
    def loss(self) -> Poisson:  # type: ignore[override]
        exposure, columns = self.exposure, self.columns
        guide = np.zeros(columns.shape[1]) if exposure.guide is None else exposure.guide
        bias = columns.differences_of(-guide)
        return CountsWithVariation(self.stepwise[1], exposure.variation, columns.layout, bias)

    @cached_property
    def notes(self) -> list[str]:  # type: ignore[override]
        chosen = self.choice.on(Device()).notes if self.choice else []
        return [*self.first_notes, *chosen, *self.last_notes]

    @property
    def first_guess(self) -> Vector | None:
        """Nearer than `origin`, which errors stay relative to."""
        return self.choice.on(Device()).pilot if self.choice else None

    def inputs(self) -> dict[str, object]:
        """Where there is a choice, `sources` replace the matrix and the loss."""
        plain = copy.copy(self)
        plain.columns, plain.loss = self.stepwise
        return Composite.inputs(plain)

    @property
    def default_method(self) -> str:  # type: ignore[override]
        return "projected_cg" if self.blocks == 1 else "rbcd"

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        whole = self.with_blocks(1) if self.prefers_one_block or on_gpus else self
        return whole.default_method

    def workers_for_sweeps(self) -> int:
        """Bands must be twice as tall as their halos, or whole pictures would be summed."""
        blur = self.stepwise[0]
        if not isinstance(blur, Convolution) or self.blocks < blur.shape[1]:
            return super().workers_for_sweeps()
        halo = len(blur.psf) - 1
        return max(blur.lines // max(2 * halo, 1), 1)

    @property
    def usual_start(self) -> Vector:
        return self.origin if self.first_guess is None else self.first_guess


class StoredCounts(Exposed):
    """Counts under a user's matrix.

    Even on a GPU the default is `rbcd`. Where columns are much alike, `projected_cg` may not reach
    the tolerance in thousands of rounds, while a few Newton steps do.
    """

    default_method = "rbcd"

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        return self.default_method
