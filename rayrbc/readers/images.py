"""Images, from picture files or from any file that holds an array."""

import math
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, as_matrix, as_real, dense
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike, blamed_on, opened
from rayrbc.readers.fits import fits_samples
from rayrbc.readers.formats import Format, identify
from rayrbc.readers.limits import check_picture, check_shape

# Pillow knows more, but hands some of them to other programs.
_PICTURE_FORMATS = ("PNG", "JPEG", "TIFF", "GIF", "BMP", "WEBP", "PPM")
_DEEP_PNG = (b"\x10\x02", b"\x10\x04", b"\x10\x06")  # 16 bits, in several channels
_LUMINANCE = np.array([299.0, 587.0, 114.0])  # thousandths of red, green and blue, as in Pillow


def read_image(path: PathLike) -> Matrix:
    """A two-dimensional float64 array on the file's own scale, such as 0 to 255 for 8 bits.

    Colour becomes luminance, transparency is ignored, and a photograph is turned upright.
    """
    if (pixels := read_pixels(path)).ndim > 2:
        raise InputError(f"{path} holds {len(pixels)} frames. Save the one to use on its own.")
    return as_matrix(str(path), pixels)


def read_pixels(path: PathLike, color: bool = False, as_stack: bool = False) -> Matrix:
    """As `read_image`, but it may hold NaN, or be a stack of planes, or with `color` end in RGB.

    With `as_stack`, a stored array is not taken for RGB.
    """
    source = identify(path)
    if source.format is not Format.IMAGE:
        stored = source.choose(source.arrays(), lambda one: min(one.shape) > 1, axes=3)
        check_shape(source, stored.shape, math.prod(stored.shape))
        return by_colour(dense(stored.whole()), color or as_stack)
    with opened(source.path) as stream, blamed_on(source.path):
        start, samples = stream.read(26), None
        stream.seek(0)
        if start.startswith(b"SIMPLE"):
            return fits_samples(source, stream)
        if start.startswith((b"II", b"MM")):
            from rayrbc.readers.tiff import tiff_samples

            samples = tiff_samples(source, stream)
        if samples is None:
            stream.seek(0)
            deep_png = start.startswith(b"\x89PNG") and start[24:] in _DEEP_PNG
            samples = _by_pillow(source, stream, deep_png, color)
        kept = samples[..., :3] if color and samples.shape[-1] > 2 else _grey(samples)
        return as_real(str(source), np.ascontiguousarray(kept))


def is_colour(shape: tuple[int, ...]) -> bool:
    return len(shape) == 3 and shape[2] == 3


def by_colour(pixels: Matrix, color: bool) -> Matrix:
    """An array whose last axis is RGB becomes luminance, unless `color`."""
    return _grey(pixels) if is_colour(pixels.shape) and not color else pixels


def _by_pillow(where: object, stream: BinaryIO, deep_png: bool, color: bool) -> NDArray[Any]:
    from PIL import Image, ImageOps

    try:
        image: Any = Image.open(stream, formats=_PICTURE_FORMATS)
    except Image.DecompressionBombError as error:
        raise InputError(f"{where} is too large. {error}") from error
    check_picture(where, image.height, image.width)
    frames = getattr(image, "n_frames", 1)
    # A camera's extra frames are previews, and those of a TIFF file have been counted.
    if frames > 1 and image.format not in ("MPO", "TIFF"):
        raise InputError(f"{where} holds {frames} frames. Save the one to use on its own.")
    if deep_png:  # Pillow would keep the high bytes only
        import imagecodecs

        exif = image.getexif()
        stream.seek(0)
        samples, planes = imagecodecs.png_decode(stream.read()), []
        for plane in np.moveaxis(samples, 2, 0) if color else [_grey(samples)]:
            image = Image.fromarray(plane.astype(np.float32))
            image.info["exif"] = exif.tobytes()
            planes.append(np.asarray(ImageOps.exif_transpose(image)))
        return np.dstack(planes)
    upright = ImageOps.exif_transpose(image)
    if not upright.mode.startswith(("L", "I", "F")) or len(upright.getbands()) > 1:
        is_grey = upright.mode in ("1", "LA")
        upright = upright.convert("RGBA").convert("RGB")
        upright = upright if color and not is_grey else upright.convert("F")
    return np.atleast_3d(np.asarray(upright))


def _grey(samples: NDArray[Any]) -> NDArray[Any]:
    """From samples whose last axis is the channel. A second or fourth channel is transparency."""
    return samples[..., 0] if samples.shape[-1] < 3 else samples[..., :3] @ _LUMINANCE / 1000
