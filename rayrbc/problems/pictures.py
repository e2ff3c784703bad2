"""Images for the imaging problems: reading, generating and saving them."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from rayrbc.core.arrays import Matrix, as_real, dense
from rayrbc.core.errors import InputError, check_count, check_limit
from rayrbc.problems.sizes import MOST_PHOTONS, MOST_SIDE
from rayrbc.readers.axes import NAMES, SPACE, Picture, usual_axes
from rayrbc.readers.images import read_picture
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


def picture_of(
    name: str, given: Any, color: bool = False, axes: str | None = None, header: bool | None = None
) -> Picture:
    """From an array or a file, in float64, with NaN where it is masked."""
    if is_path(given):
        picture = read_picture(given, color, axes, header=header)
    else:
        is_masked = np.ma.isMaskedArray(given)
        pixels = as_real(name, given.data if is_masked else dense(given))
        pixels = np.where(given.mask, np.nan, pixels) if is_masked else pixels
        picture = Picture.of(pixels).named(axes).by_colour(color)
    if picture.pixels.ndim < 2 or not picture.pixels.size:
        shape = picture.pixels.shape
        raise InputError(f"{name} must be a picture or a stack, but has shape {shape}.")
    return picture


def non_negative(name: str, pixels: Matrix, may_lack: bool = False, axes: str = "") -> Matrix:
    """With `may_lack`, NaN passes."""
    if (bad := (pixels < 0) | (np.isinf(pixels) if may_lack else ~np.isfinite(pixels))).any():
        first = pixels[bad][0]
        advice = " If a level was subtracted, add it back and give it as background."
        raise InputError(
            f"{name} must be finite and non-negative, but holds {first:g} in "
            f"{first_place(bad, axes)}.{advice if may_lack and first < 0 else ''}"
        )
    return pixels


def first_place(marked: Any, axes: str = "") -> str:
    index = zip(axes or usual_axes(marked.shape), np.argwhere(marked)[0], strict=True)
    named = (f"{NAMES.get(axis, 'frame')} {at + 1}" for axis, at in index)
    return f"{', '.join(named)} (counting from 1)"


def spread_over(name: str, layer: Matrix, shape: tuple[int, ...], axes: str) -> Matrix:
    """A map of this shape. One plane, or one stack, serves all the others."""
    for own in (axes, "YX", SPACE):
        if layer.shape == tuple(n for axis, n in zip(axes, shape, strict=True) if axis in own):
            whole = layer[tuple(slice(None) if axis in own else None for axis in axes)]
            return np.broadcast_to(whole, shape)
    raise InputError(f"{name} has shape {layer.shape}, but the counts have {shape}.")


def resized(picture: Picture, size: int) -> Picture:
    """The central square, resampled."""
    from PIL import Image, ImageOps

    check_count("size", size, most=MOST_SIDE)
    pixels, axes, calibration, _ = picture
    if axes not in ("YX", "YXS"):
        raise InputError("size resamples one whole picture, not a stack.")
    channels = np.moveaxis(np.atleast_3d(non_negative("image", pixels)), 2, 0).astype(np.float32)
    squares = [
        np.asarray(
            ImageOps.fit(Image.fromarray(one), (size, size), Image.Resampling.BILINEAR), float
        )
        for one in channels
    ]
    return picture._replace(
        pixels=np.dstack(squares) if "S" in axes else squares[0],
        calibration=calibration.enlarged(min(pixels.shape[:2]) / size),
    )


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


def save_exactly(picture: Picture, path: Path) -> None:
    """As the kind of TIFF that it came from, if that kind has these axes."""
    import tifffile

    pixels, axes, (flavour, sizes, resolution, unit), _ = picture
    orders = {"imagej": "T?Z?C?YX", "ome": "[TZC]*YXS?"}
    flavour = flavour if re.fullmatch(orders.get(flavour, ""), axes) else ""
    if flavour == "imagej":  # which holds neither float64 nor text beyond ASCII
        pixels = pixels.astype(np.float32)
        sizes = {key: re.sub(r"[^ -~]", _escaped, str(value)) for key, value in sizes.items()}
    tifffile.imwrite(
        path,
        pixels,
        photometric="rgb" if "S" in axes else "minisblack",
        imagej=flavour == "imagej",
        ome=flavour == "ome",
        metadata={"axes": axes, **sizes},
        resolution=resolution,
        resolutionunit=unit,
    )


def _escaped(letter: re.Match[str]) -> str:
    return f"\\u{ord(letter[0]):04X}"


def flattened(image: Matrix, axes: str) -> Matrix:
    """One picture, with the brightest of the planes, channels and times in each pixel."""
    shown = [axes.index(axis) for axis in "YXS" if axis in axes]
    moved = np.moveaxis(np.nan_to_num(image), shown, range(len(shown)))
    return np.asarray(moved.max(axis=tuple(range(len(shown), len(axes)))))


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
    return np.clip(np.nan_to_num(image) / white, 0, 1)
