"""Grey images, from picture files or from any file that holds a matrix."""

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Matrix, as_matrix
from rayrbc.core.errors import InputError
from rayrbc.readers.files import PathLike, blamed_on, opened
from rayrbc.readers.formats import Format, identify
from rayrbc.readers.limits import check_shape
from rayrbc.readers.matrices import read_matrix

# Pillow knows more, but hands some of them to other programs.
_PICTURE_FORMATS = ("PNG", "JPEG", "TIFF", "GIF", "BMP", "WEBP", "PPM")


def read_image(path: PathLike) -> Matrix:
    """A two-dimensional float64 array on the file's own scale, such as 0 to 255 for 8 bits.

    Colour becomes luminance, transparency is ignored, and a photograph is turned upright.
    """
    from PIL import Image, ImageOps

    source = identify(path)
    if source.format is not Format.IMAGE:
        matrix = read_matrix(path)
        check_shape(source, matrix.shape, matrix.shape[0] * matrix.shape[1])
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    with opened(source.path) as stream, blamed_on(source.path):
        try:
            image = Image.open(stream, formats=_PICTURE_FORMATS)
        except Image.DecompressionBombError as error:
            raise InputError(f"{source} is too large. {error}") from error
        check_shape(source, (image.height, image.width), image.height * image.width)
        frames = getattr(image, "n_frames", 1)
        if frames > 1 and image.format != "MPO":  # a camera's extra frames are previews
            raise InputError(f"{source} holds {frames} frames. Save the one to use on its own.")
        upright = ImageOps.exif_transpose(image)
        if not upright.mode.startswith(("L", "I", "F")) or len(upright.getbands()) > 1:
            upright = upright.convert("RGBA").convert("RGB").convert("F")
        return as_matrix(str(source), np.asarray(upright))
