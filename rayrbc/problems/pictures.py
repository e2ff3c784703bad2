"""Images for the imaging problems: reading, generating and saving them."""

from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, as_real, dense
from rayrbc.core.errors import InputError, check_count, check_limit
from rayrbc.problems.sizes import MOST_PHOTONS, MOST_SIDE
from rayrbc.readers.images import by_colour, is_colour, read_pixels
from rayrbc.readers.inputs import is_path

# Activity added, centre (down, across), half-axes and tilt, on the square [-1, 1]².
ELLIPSES = (
    (1.0, 0.0, 0.0, 0.88, 0.72, 0.0),
    (-0.6, 0.0, 0.0, 0.78, 0.62, 0.0),
    (-0.4, -0.1, -0.24, 0.34, 0.12, 0.3),
    (-0.4, -0.1, 0.24, 0.28, 0.1, -0.3),
    (1.2, 0.42, 0.0, 0.12, 0.2, 0.0),
    (1.6, -0.55, 0.1, 0.06, 0.06, 0.0),
    (1.6, 0.25, -0.42, 0.04, 0.04, 0.0),
)


def pixels_of(name: str, array_or_path: Any, color: bool = False) -> Matrix:
    """A picture or a stack in float64, with NaN where it is masked."""
    if is_path(array_or_path):
        pixels = read_pixels(array_or_path, color)
    elif np.ma.isMaskedArray(array_or_path):
        pixels = np.where(array_or_path.mask, np.nan, as_real(name, array_or_path.data))
    else:
        pixels = as_real(name, dense(array_or_path))
    if pixels.ndim not in (2, 3) or not pixels.size:
        raise InputError(f"{name} must be a picture or a stack, but has shape {pixels.shape}.")
    return by_colour(pixels, color)


def non_negative(name: str, pixels: Matrix, may_lack: bool = False) -> Matrix:
    """With `may_lack`, NaN passes."""
    if (bad := (pixels < 0) | (np.isinf(pixels) if may_lack else ~np.isfinite(pixels))).any():
        first = np.unravel_index(bad.argmax(), bad.shape)
        advice = " If a level was subtracted, add it back and give it as background."
        raise InputError(
            f"{name} must be finite and non-negative, but holds {pixels[first]:g} in "
            f"{place(first, bad.shape)}.{advice if may_lack and pixels[first] < 0 else ''}"
        )
    return pixels


def place(index: Any, shape: tuple[int, ...]) -> str:
    axes = ("row", "column", "channel") if is_colour(shape) else ("plane", "row", "column")
    named = (f"{axis} {at + 1}" for axis, at in zip(axes[-len(shape) :], index, strict=True))
    return f"{', '.join(named)} (counting from 1)"


def spread_over(name: str, layer: Matrix, shape: tuple[int, ...]) -> Matrix:
    """A map of this shape. One plane serves all planes or channels."""
    whole = layer[..., None] if is_colour(shape) and layer.ndim == 2 else layer
    if layer.shape not in (shape, shape[:2] if is_colour(shape) else shape[-2:]):
        raise InputError(f"{name} has shape {layer.shape}, but the counts have {shape}.")
    return np.broadcast_to(whole, shape)


def resized(image: Matrix, size: int) -> Matrix:
    """The central square, resampled."""
    from PIL import Image, ImageOps

    check_count("size", size, most=MOST_SIDE)
    if is_colour(image.shape):
        return np.dstack([resized(channel, size) for channel in np.moveaxis(image, 2, 0)])
    if image.ndim > 2 or np.isnan(image).any():
        raise InputError("size resamples one whole picture, not a stack or one with gaps.")
    picture = Image.fromarray(image.astype(np.float32))
    return np.asarray(ImageOps.fit(picture, (size, size), Image.Resampling.BILINEAR), float)


def bell(deviation: float, radius: int) -> Matrix:
    return np.exp(-((np.arange(-radius, radius + 1) / deviation) ** 2) / 2)


def gaussian(deviation: float, radius: int) -> Matrix:
    profile = bell(deviation, radius)
    return np.outer(profile, profile) / profile.sum() ** 2


def generator(seed: int) -> np.random.Generator:
    check_count("problem.seed", seed, least=0)
    return np.random.default_rng(seed)


def drawn(means: Matrix, seed: int) -> Matrix:
    """Poisson counts."""
    check_limit("The largest mean count", float(means.max()), MOST_PHOTONS)
    return np.asarray(generator(seed).poisson(means), float)


def phantom(size: int) -> Matrix:
    """A head-like arrangement of ellipses, with cold regions and small hot spots."""
    down, across = (np.indices((size, size)) + 0.5) * (2 / size) - 1
    image = np.zeros((size, size))
    for activity, top, left, tall, wide, tilt in ELLIPSES:
        turned = (down - top + 1j * (across - left)) * np.exp(1j * tilt)
        image += activity * ((turned.real / tall) ** 2 + (turned.imag / wide) ** 2 <= 1)
    return np.maximum(image, 0)


def save_picture(image: Matrix, white: float, path: Path) -> None:
    from PIL import Image

    Image.fromarray((255 * _shown(image, white)).round().astype(np.uint8)).save(path)


def save_exactly(image: Matrix, path: Path) -> None:
    import tifffile

    tifffile.imwrite(path, image, photometric="rgb" if is_colour(image.shape) else "minisblack")


def save_panels(images: dict[str, Matrix], white: float, path: Path) -> None:
    """Titled images side by side. Those shaped like the last share its grey scale."""
    from matplotlib.figure import Figure

    *_, last = images.values()
    figure = Figure(figsize=(4.5 * len(images), 4.8), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        top = white if image.shape == last.shape else float(np.nanmax(image)) or 1.0
        axes.imshow(_shown(image, top), "gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)


def _shown(image: Matrix, white: float) -> Matrix:
    """From 0 to 1. A stack shows its brightest plane in each pixel."""
    shown = np.clip(np.nan_to_num(image) / white, 0, 1)
    return shown if image.ndim == 2 or is_colour(image.shape) else shown.max(axis=0)
