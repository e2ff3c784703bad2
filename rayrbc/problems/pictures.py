"""Images for the imaging problems: reading, generating and saving them."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, as_matrix
from rayrbc.core.errors import InputError, check_count
from rayrbc.readers import read_image
from rayrbc.readers.inputs import is_path
from rayrbc.readers.limits import check_shape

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


def non_negative_image(name: str, array_or_path: Any) -> Matrix:
    image = read_image(array_or_path) if is_path(array_or_path) else as_matrix(name, array_or_path)
    image = image.toarray() if scipy.sparse.issparse(image) else image
    if image.min() < 0:
        row, column = np.argwhere(image < 0)[0]
        raise InputError(
            f"{name} must be non-negative, but holds {image[row, column]:g} in row {row + 1}, "
            f"column {column + 1} (counting from 1)."
        )
    return image


def resized(image: Matrix, size: int) -> Matrix:
    """The central square, resampled."""
    from PIL import Image, ImageOps

    check_count("size", size)
    check_shape("size", (size, size), size**2)
    picture = Image.fromarray(image.astype(np.float32))
    return np.asarray(ImageOps.fit(picture, (size, size), Image.Resampling.BILINEAR), float)


def gaussian(deviation: float, radius: int) -> Matrix:
    profile = np.exp(-((np.arange(-radius, radius + 1) / deviation) ** 2) / 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def phantom(size: int) -> Matrix:
    """A head-like arrangement of ellipses, with cold regions and small hot spots."""
    down, across = (np.indices((size, size)) + 0.5) * (2 / size) - 1
    image = np.zeros((size, size))
    for activity, top, left, tall, wide, tilt in ELLIPSES:
        turned = (down - top + 1j * (across - left)) * np.exp(1j * tilt)
        image += activity * ((turned.real / tall) ** 2 + (turned.imag / wide) ** 2 <= 1)
    return np.maximum(image, 0)


def save_grey(image: Matrix, white: float, path: Path) -> None:
    from PIL import Image

    Image.fromarray(np.clip(image * (255 / white), 0, 255).round().astype(np.uint8)).save(path)


def save_panels(images: dict[str, Matrix], white: float, path: Path) -> None:
    """Titled images side by side. Those shaped like the last share its grey scale."""
    from matplotlib.figure import Figure

    *_, last = images.values()
    figure = Figure(figsize=(4.5 * len(images), 4.8), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, "gray", vmin=0, vmax=white if image.shape == last.shape else None)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=110)
