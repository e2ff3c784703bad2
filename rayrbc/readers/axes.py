"""Pixels with named axes, in the letters of ImageJ and OME.

`Y` and `X` are rows and columns, `Z` is depth, `S` holds red, green and blue, and `Q` is unknown.
Along any other axis, such as `C` for channels or `T` for times, lie pictures of their own.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.errors import InputError

SPACE = "ZYX"
_SIDES = ("PhysicalSizeX", "PhysicalSizeY")  # of a pixel, in OME
NAMES = {"Z": "plane", "Y": "row", "X": "column", "S": "channel", "C": "channel", "T": "time"}
_LUMINANCE = np.array([299.0, 587.0, 114.0])  # thousandths of red, green and blue, as in Pillow


class Calibration(NamedTuple):
    """The size of a TIFF file's voxels, as tifffile writes it."""

    flavour: str = ""  # or "imagej", or "ome"
    metadata: dict[str, Any] = {}  # noqa: RUF012
    resolution: tuple[float, float] | None = None  # pixels in a unit, across and down
    unit: int | None = None

    def enlarged(self, factor: float) -> Self:
        """For pixels that are so many times as wide."""
        sides = {key: factor * self.metadata[key] for key in _SIDES if key in self.metadata}
        resolution = self.resolution and (self.resolution[0] / factor, self.resolution[1] / factor)
        return self._replace(metadata={**self.metadata, **sides}, resolution=resolution)


class Picture(NamedTuple):
    pixels: NDArray[Any]
    axes: str
    calibration: Calibration = Calibration()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, pixels: NDArray[Any]) -> Self:
        """From an array that does not name its axes."""
        return cls(pixels, usual_axes(pixels.shape))

    def named(self, axes: str | None) -> Self:
        """With the user's letters, if there are any."""
        if axes is None:
            return self
        letters, shape = str(axes).upper(), self.pixels.shape
        if not (len(shape) == len(letters) == len({*letters} & {*NAMES}) and {*"YX"} <= {*letters}):
            raise InputError(
                f"axes must have one of the letters T, C, Z, Y, X and S for each axis of the shape "
                f"{shape}, such as TYX, and Y and X among them. It is {axes!r}."
            )
        if "S" in letters and shape[letters.index("S")] not in (3, 4):
            raise InputError(f"In axes, S is red, green and blue, but the shape is {shape}.")
        return self._replace(axes=letters, notes=())

    def by_colour(self, color: bool) -> Self:
        """Without transparency, and with colour last, or as luminance unless `color`."""
        if "S" not in self.axes:
            return self
        samples, rest = (
            np.moveaxis(self.pixels, self.axes.index("S"), -1),
            self.axes.replace("S", ""),
        )
        if color and samples.shape[-1] > 2:
            return self._replace(pixels=samples[..., :3], axes=rest + "S")
        return self._replace(pixels=grey(samples), axes=rest)


def is_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] == 3


def usual_axes(shape: tuple[int, ...]) -> str:
    if len(shape) > 3:
        return "Q" * (len(shape) - 2) + "YX"
    return "YXS" if is_colour(shape) else SPACE[3 - len(shape) :]


def grey(samples: NDArray[Any]) -> NDArray[Any]:
    """From samples whose last axis is the channel. A second or fourth channel is transparency."""
    return samples[..., 0] if samples.shape[-1] < 3 else samples[..., :3] @ _LUMINANCE / 1000
