"""Grey images, from picture files or from any file that holds a matrix."""

from typing import Any, BinaryIO

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, as_matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike, blamed_on, opened
from rayrbc.readers.formats import Format, identify
from rayrbc.readers.limits import check_picture, check_shape
from rayrbc.readers.matrices import read_matrix

# Pillow knows more, but hands some of them to other programs.
_PICTURE_FORMATS = ("PNG", "JPEG", "TIFF", "GIF", "BMP", "WEBP", "PPM")
_DEEP_PNG = (b"\x10\x02", b"\x10\x04", b"\x10\x06")  # 16 bits, in several channels
_LUMINANCE = np.array([299.0, 587.0, 114.0])  # thousandths of red, green and blue, as in Pillow


def read_image(path: PathLike) -> Matrix:
    """A two-dimensional float64 array on the file's own scale, such as 0 to 255 for 8 bits.

    Colour becomes luminance, transparency is ignored, and a photograph is turned upright.
    """
    source = identify(path)
    if source.format is not Format.IMAGE:
        matrix = read_matrix(path)
        check_shape(source, matrix.shape, matrix.shape[0] * matrix.shape[1])
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    with opened(source.path) as stream, blamed_on(source.path):
        start, samples = stream.read(26), None
        stream.seek(0)
        if start.startswith((b"II", b"MM")):
            from rayrbc.readers.tiff import tiff_samples

            samples = tiff_samples(source, stream)
        if samples is None:
            stream.seek(0)
            deep_png = start.startswith(b"\x89PNG") and start[24:] in _DEEP_PNG
            samples = _by_pillow(source, stream, deep_png)
        return as_matrix(str(source), np.ascontiguousarray(_grey(samples)))


def _by_pillow(where: object, stream: BinaryIO, deep_png: bool) -> NDArray[Any]:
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
        image = Image.fromarray(_grey(imagecodecs.png_decode(stream.read())).astype(np.float32))
        image.info["exif"] = exif.tobytes()
    upright = ImageOps.exif_transpose(image)
    if not upright.mode.startswith(("L", "I", "F")) or len(upright.getbands()) > 1:
        upright = upright.convert("RGBA").convert("RGB").convert("F")
    return np.atleast_3d(np.asarray(upright))


def _grey(samples: NDArray[Any]) -> NDArray[Any]:
    """From samples by row, column and channel. A second or fourth channel is transparency."""
    return samples[:, :, 0] if samples.shape[2] < 3 else samples[:, :, :3] @ _LUMINANCE / 1000
