"""TIFF files whose samples are measurements: grey or RGB, of any depth and kind of number."""

from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT

from rayrbc.core.errors import InputError
from rayrbc.readers.axes import Calibration, Picture
from rayrbc.readers.limits import check_picture

ORIENTATION = 274  # the tag
# For each orientation: whether to transpose, and then the directions of rows and of columns.
_TURNS = {
    2: (False, 1, -1),
    3: (False, -1, -1),
    4: (False, -1, 1),
    5: (True, 1, 1),
    6: (True, 1, -1),
    7: (True, -1, -1),
    8: (True, -1, 1),
}
_IMAGEJ_KEYS = ("spacing", "unit", "yunit", "zunit", "finterval", "fps", "tunit", "mode")
_OME_KEYS = ("PhysicalSize", "TimeIncrement")  # how they begin
PLANES_OR_COLOURS = (
    "The file's {} planes are taken for a stack, which tifffile by default saves as it does "
    "colours. If they are colours, set problem.color=true; if channels, problem.axes=CYX."
)


def tiff_picture(
    where: object, stream: BinaryIO, in_colour: bool, as_stack: bool
) -> Picture | None:
    """The upright picture with the file's own axes, or None if it is coded for display.

    tifffile saves arrays with 3 or 4 planes, or columns, as RGB. Planes are colours only if they
    are wanted `in_colour`, and columns unless they are wanted `as_stack`.
    """
    with tifffile.TiffFile(stream, name="picture") as file:
        pages: list[Any] = [page for page in file.pages if not _is_companion(page)]
        page: Any = (pages or file.pages)[0]
        # ImageJ may describe only the first frame of a stack.
        frames = max(len(pages), file.series[0].size // max(page.size, 1))
        lines = frames * page.imagedepth * page.imagelength
        check_picture(where, lines, page.imagewidth, page.samplesperpixel)
        _check_frames(where, file, frames)
        # In these, a palette is a way to show the counts, not a code for colours.
        is_coded = page.photometric == PHOTOMETRIC.PALETTE and not (file.is_imagej or file.is_ome)
        if frames == 1 and not _holds_measurements(page, is_coded):
            return None
        if frames > 1 and (is_coded or not all(_is_like(page, other) for other in pages)):
            raise InputError(
                f"{where} holds {frames} frames that are not one stack of like planes. Save the "
                "one to use on its own."
            )
        for one in pages or [page]:
            _check_whole(where, one, file.filehandle.size)
        picture = _stored(where, file, pages or [page], frames)
        if is_coded:
            picture = Picture(page.colormap.T[picture.pixels], picture.axes + "S")
        elif "S" in picture.axes:
            picture = _by_samples(picture, page, file.is_shaped, in_colour, as_stack)
        if picture.axes.count("Q") == 1 and len(picture.axes) == 3:
            picture = picture._replace(axes=picture.axes.replace("Q", "Z"))
        return _upright(picture._replace(calibration=_calibration(file, page)), page)


def _stored(where: object, file: Any, pages: list[Any], frames: int) -> Picture:
    """Without the axes of length 1."""
    series, first = file.series[0], pages[0]
    if frames == 1 and series.size != first.size:
        pixels, axes = first.asarray(maxworkers=1), first.axes
    elif series.size >= len(pages) * first.size:
        pixels, axes = series.asarray(maxworkers=1), series.axes
    elif file.is_ome or not {*series.axes} <= {*"QIZYXS"}:
        raise InputError(
            f"{where} holds {len(file.series)} images. Save the one to use on its own."
        )
    else:
        pixels, axes = np.stack([page.asarray() for page in pages]), "Q" + first.axes
    if not axes.count("Y") == axes.count("X") == 1:
        pixels, axes = pixels.reshape(-1, *first.shape), "Q" + first.axes
    kept = [(axis, n) for axis, n in zip(axes, pixels.shape, strict=True) if n > 1 or axis in "YX"]
    letters, shape = zip(*kept, strict=True)
    return Picture(pixels.reshape(shape), "".join(letters).replace("I", "Q"))


def _by_samples(
    picture: Picture, page: Any, is_array: bool, in_colour: bool, as_stack: bool
) -> Picture:
    """Say what several samples in a pixel are."""
    axes, count = picture.axes, page.samplesperpixel
    is_rgb, are_planes = page.photometric == PHOTOMETRIC.RGB, not axes.endswith("S")
    if is_array and is_rgb and (not in_colour if are_planes else as_stack):
        renamed = axes.replace("S", "Q") if are_planes else "Q" * (len(axes) - 2) + "YX"
        return Picture(picture.pixels, renamed, notes=(PLANES_OR_COLOURS.format(count),))
    if is_rgb or (count == 2 and any(page.extrasamples)):
        return picture
    return picture._replace(axes=axes.replace("S", "C"))


def _upright(picture: Picture, page: Any) -> Picture:
    transposed, *directions = _TURNS.get(page.tags.valueof(ORIENTATION), (False, 1, 1))
    pixels, axes, calibration, _ = picture
    if transposed:
        pixels = pixels.swapaxes(*map(axes.index, "YX"))
        resolution = calibration.resolution and calibration.resolution[::-1]
        calibration = calibration._replace(resolution=resolution)
    flips = [axes.index(axis) for axis, way in zip("YX", directions, strict=True) if way < 0]
    return picture._replace(pixels=np.flip(pixels, tuple(flips)), calibration=calibration)


def _calibration(file: Any, page: Any) -> Calibration:
    try:
        resolution = page.resolution if min(page.resolution) > 0 else None
    except ZeroDivisionError:  # as some cameras write it
        resolution = None
    tags = resolution, int(page.resolutionunit) if page.resolutionunit in (1, 2, 3, 4, 5) else None
    if file.series[0].kind == "ome":
        pixels = ElementTree.fromstring(file.ome_metadata).find("{*}Image/{*}Pixels")
        sizes = {
            key: value if key.endswith("Unit") else float(value)
            for key, value in ([] if pixels is None else pixels.items())
            if key.startswith(_OME_KEYS)
        }
        return Calibration("ome", sizes, *tags)
    described = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    sizes = {key: described[key] for key in _IMAGEJ_KEYS if key in described}
    return Calibration("imagej" * file.is_imagej, sizes, *tags)


def _is_companion(page: Any) -> bool:
    """A thumbnail or a mask of transparency."""
    return bool(page.is_reduced or page.is_mask)


def _is_like(first: Any, page: Any) -> bool:
    return page.shape == first.shape and _holds_measurements(page, False)


def _holds_measurements(page: Any, is_coded: bool) -> bool:
    deep = page.sampleformat != SAMPLEFORMAT.UINT or np.max(page.bitspersample) > 8
    plain = page.bitspersample == 8 and EXTRASAMPLE.ASSOCALPHA not in page.extrasamples
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB):
        return bool(deep or plain)
    return bool(deep or not is_coded) and page.photometric == PHOTOMETRIC.PALETTE


def _check_frames(where: object, file: Any, frames: int) -> None:
    """tifffile would give those that are left of a stack."""
    file.filehandle.seek(file.pages.next_page_offset)
    leads_on = any(file.filehandle.read(file.tiff.offsetsize)) and frames == len(file.pages)
    if leads_on or frames < (file.imagej_metadata or {}).get("images", 1):
        raise InputError(f"{where} is damaged or cut short: some of its frames are missing.")
    if file.series[0].kind == "ome" and frames > len(file.pages):
        raise InputError(
            f"{where} is cut short, or one of several files: it holds {len(file.pages)} of its "
            f"{frames} frames. Save them as one file."
        )


def _check_whole(where: object, page: Any, size: int) -> None:
    """tifffile would fill in zeros for the strips that a file does not list."""
    ends = [at + length for at, length in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if max(ends) > size or not (page.is_contiguous or len(ends) >= np.prod(page.chunked)):
        raise InputError(f"{where} is damaged or cut short: part of the picture is missing.")
