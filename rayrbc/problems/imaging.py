"""What deblurring and tomography share: the penalty, the detector's counts, and the pictures."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import InputError, check_positive
from rayrbc.core.result import Result
from rayrbc.forms.restoration.form import Exposed
from rayrbc.problems.pictures import (
    first_place,
    flattened,
    non_negative,
    picture_of,
    save_exactly,
    save_panels,
    save_picture,
    spread_over,
)
from rayrbc.readers.axes import Calibration, Picture, is_colour
from rayrbc.readers.inputs import is_path

DEFAULT_L2 = 0.02  # over the brightness at which a typical photon arrives
LEAST_COUNT = 1e-9  # of the largest; an FFT's rounding would swamp the mean of a smaller one


class Restoration(Exposed):
    """A problem whose `x` is an image. `pictures` are shown beside it."""

    pictures: dict[str, Matrix]
    axes = "YX"
    calibration = Calibration()
    with_penalty: Callable[["NamedPenalty"], "Restoration"] | None = None
    """If the penalty was chosen from the data: the same problem under a named one."""

    def write_outputs(self, result: Result, folder: Path) -> None:
        known = [picture for picture in self.pictures.values() if picture.shape == self.shape]
        white = max(float(np.nanmax(picture)) for picture in known or [result.x]) or 1.0
        save_exactly(Picture(result.x, self.axes, self.calibration), folder / "restored.tif")
        panels = self.pictures | {"restored": result.x}
        panels = {title: flattened(image, self.axes) for title, image in panels.items()}
        save_picture(panels["restored"], white, folder / "restored.png")
        save_panels(panels, white, folder / "before_after.png")


@dataclass(frozen=True)
class NamedPenalty:
    """None stands for a weight that the user has left open."""

    l1: float | None
    l2: float | None
    tv: float | None
    guide: float | None

    def __post_init__(self) -> None:
        for name, weight in vars(self).items():
            if weight is not None:
                check_positive(name, weight, or_zero=True)
        if self.guide is not None and (self.guide > 1 or not self.has_variation):
            raise InputError("guide is a share from 0 to 1, and belongs to the penalty tv.")

    @property
    def is_open(self) -> bool:
        return self.l1 is None and self.l2 is None and self.tv is None

    @property
    def has_variation(self) -> bool:
        return self.is_open or bool(self.tv)

    @property
    def source(self) -> tuple[float | None, ...]:
        own = () if self.tv is None and not self.is_open else (self.tv, self.guide)
        return self.l1 or 0.0, self.l2, *own

    def elastic(self, light_l2: float) -> tuple[float, float]:
        """`l1` and `l2`. An `l1` that is named alone comes with a light `l2`."""
        alone = self.l1 is not None and self.l2 is None and self.tv is None
        return self.l1 or 0.0, light_l2 if alone else self.l2 or 0.0


def number_or_map(name: str, given: Any, color: bool = False) -> Any:
    if is_path(given) or np.ndim(given) or np.ma.isMaskedArray(given):
        return non_negative(name, picture_of(name, given, color).pixels)
    check_positive(name, given, or_zero=True)
    return given


def levels(background: Any, shape: tuple[int, ...], axes: str = "YX") -> Matrix:
    if np.ndim(background):
        return spread_over("background", background, shape, axes)
    return np.full(shape, float(background))


def with_gaps(name: str, counts: Matrix, mask: Any, axes: str = "YX") -> Matrix:
    """Checked counts, with NaN where the mask is not zero."""
    if mask is not None:
        marked = picture_of("mask", mask, is_colour(counts.shape)).pixels
        counts = np.where(spread_over("mask", marked, counts.shape, axes) != 0, np.nan, counts)
    if np.isnan(counts).all():
        raise InputError(f"All of {name} is masked or NaN.")
    return non_negative(name, counts, True, axes)


def defect_notes(counts: Matrix, faulty: Any, what: str, doubt: str, axes: str = "YX") -> list[str]:
    if not (faulty := faulty & ~np.isnan(counts)).any():
        return []
    first = first_place(faulty, axes)
    return [f"Hot or dead {what}, are left out: {faulty.sum()}, the first in {first}. {doubt}"]
