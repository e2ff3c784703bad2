"""Images, from picture files or from any file that holds an array."""

import math
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Matrix, as_matrix, as_real, dense
from rayrbc.core.errors import InputError
from rayrbc.readers.axes import SPACE, Picture, grey
from rayrbc.readers.files import PathLike, blamed_on, opened
from rayrbc.readers.fits import fits_picture
from rayrbc.readers.formats import Format, Source, identify
from rayrbc.readers.limits import check_picture, check_shape

# Pillow knows more, but hands some of them to other programs.
_PICTURE_FORMATS = ("PNG", "JPEG", "TIFF", "GIF", "BMP", "WEBP", "PPM")
_DEEP_PNG = (b"\x10\x02", b"\x10\x04", b"\x10\x06")  # 16 bits, in several channels


def read_image(path: PathLike) -> Matrix:
    """Read one grey image from a picture file, or from any file that holds a matrix.

    Colour becomes luminance, transparency is ignored, and a rotated photograph is turned upright.
    A stack of images is refused here, but `problems.deblur` accepts one, and follows the rules
    below as well.

    **TIFF** files may have either byte order, and any compression that imagecodecs knows. Signed,
    32-bit and floating-point values are kept, and so is 16-bit colour in TIFF and PNG. With 8 bits
    or more, a picture whose zero means white is not inverted. Pictures with a palette, CMYK or
    fewer than 8 bits are converted to the scale 0 to 255. The look-up table of an ImageJ or OME
    file is ignored. Note that tifffile saves a stack of 3 or 4 images as RGB by default, which this
    function then reads as one colour image.

    **FITS** files give the image named `SCI`, or else the first image. It is scaled as its header
    says. Blank pixels become NaN, which this function refuses.

    Args:
        path: A PNG, JPEG, TIFF, GIF, BMP, WebP, PGM or FITS file, or a file with a matrix.

    Returns:
        A two-dimensional float64 array on the file's own scale, such as 0 to 255 for 8 bits.

    Examples:
        >>> from PIL import Image
        >>> from rayrbc.readers import read_image
        >>> Image.new("L", (3, 2), 200).save("grey.png")
        >>> read_image("grey.png").tolist()
        [[200.0, 200.0, 200.0], [200.0, 200.0, 200.0]]
    """
    pixels, axes, *_ = _as_stored(identify(path), False, in_colour=True).by_colour(False)
    if pixels.ndim > 2:
        count = math.prod(n for axis, n in zip(axes, pixels.shape, strict=True) if axis not in "YX")
        what = "channels" if axes == "YXC" else "frames"
        raise InputError(f"{path} holds {count} {what}. Save the one to use on its own.")
    return as_matrix(str(path), np.ascontiguousarray(pixels))


def read_picture(
    path: PathLike,
    color: bool = False,
    axes: str | None = None,
    as_stack: bool = False,
    header: bool | None = None,
) -> Picture:
    """As `read_image`, but it may hold NaN, have more axes, or with `color` end in RGB.

    Args:
        axes: Their letters, in place of the file's.
        as_stack: An array that was saved as such is not taken for RGB.
        header: Whether the first row of a table is a header, if the rows below it do not tell.
    """
    picture = _as_stored(identify(path, header), color or "S" in str(axes).upper(), color, as_stack)
    picture = picture.named(axes).by_colour(color)
    return picture._replace(pixels=as_real(str(path), np.ascontiguousarray(picture.pixels)))


def _as_stored(source: Source, color: bool, in_colour: bool, as_stack: bool = False) -> Picture:
    """Without `color` it may be grey already. `in_colour` settles planes that could be colours."""
    if source.format is not Format.IMAGE:
        stored = source.choose(source.arrays(), lambda one: min(one.shape) > 1, axes=5)
        check_shape(source, stored.shape, math.prod(stored.shape))
        picture = Picture.of(dense(stored.whole()))
        return picture.named(SPACE) if as_stack and "S" in picture.axes else picture
    with opened(source.path) as stream, blamed_on(source.path):
        start = stream.read(26)
        stream.seek(0)
        if start.startswith(b"SIMPLE"):
            return fits_picture(source, stream)
        if start.startswith((b"II", b"MM")):
            from rayrbc.readers.tiff import tiff_picture

            if found := tiff_picture(source, stream, in_colour, as_stack):
                return found
        stream.seek(0)
        deep_png = start.startswith(b"\x89PNG") and start[24:] in _DEEP_PNG
        samples = _by_pillow(source, stream, deep_png, color)
        return Picture(samples, "YXS").by_colour(True)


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
        for plane in np.moveaxis(samples, 2, 0) if color else [grey(samples)]:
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
