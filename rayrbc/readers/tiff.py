"""TIFF files whose samples are measurements: grey or RGB, of any depth and kind of number."""

from typing import Any, BinaryIO

import numpy as np
import tifffile
from numpy.typing import NDArray
from tifffile import EXTRASAMPLE, PHOTOMETRIC, SAMPLEFORMAT

from rayrbc.core.errors import InputError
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


def tiff_samples(where: object, stream: BinaryIO) -> NDArray[Any] | None:
    """The upright picture by row, column and channel, or None if it is coded for display.

    A stack has an axis of planes before these.
    """
    with tifffile.TiffFile(stream, name="picture") as file:
        pages: list[Any] = [page for page in file.pages if not _is_companion(page)]
        page: Any = (pages or file.pages)[0]
        # ImageJ may describe only the first frame of a stack.
        frames = max(len(pages), file.series[0].size // max(page.size, 1), page.imagedepth)
        check_picture(where, page.imagelength, page.imagewidth, page.samplesperpixel)
        _check_frames(where, file, frames)
        if frames > 1:
            return _stack(where, file, pages, frames)
        if not _holds_measurements(page):
            return None
        _check_whole(where, page, file.filehandle.size)
        planes, _, height, width, _ = page.shaped
        stored = page.asarray(maxworkers=1).reshape(planes, height, width, -1)
        samples = np.moveaxis(stored, 0, 2).reshape(height, width, -1)
        transposed, down, across = _TURNS.get(page.tags.valueof(ORIENTATION), (False, 1, 1))
        samples = _colours(where, page, samples)
        return (samples.swapaxes(0, 1) if transposed else samples)[::down, ::across]


def _stack(where: object, file: Any, pages: list[Any], frames: int) -> NDArray[Any]:
    """Grey planes of one size, along one axis."""
    first, series = pages[0], file.series[0]
    axes = [axis for axis, length in zip(series.axes, series.shape, strict=True) if length > 1]
    alike = all(page.shape == first.shape and _holds_measurements(page) for page in pages)
    is_grey = first.samplesperpixel == 1 and first.photometric != PHOTOMETRIC.PALETTE
    if not (alike and is_grey) or len(axes) > 3:
        raise InputError(
            f"{where} holds {frames} frames that are not one stack of grey planes. Save the one to "
            "use on its own."
        )
    check_picture(where, frames * first.imagelength, first.imagewidth)
    for page in pages:
        _check_whole(where, page, file.filehandle.size)
    in_one = series.size >= len(pages) * first.size
    planes = series.asarray(maxworkers=1) if in_one else np.stack([p.asarray() for p in pages])
    return np.asarray(planes.reshape(-1, first.imagelength, first.imagewidth, 1))


def _is_companion(page: Any) -> bool:
    """A thumbnail or a mask of transparency."""
    return bool(page.is_reduced or page.is_mask)


def _holds_measurements(page: Any) -> bool:
    deep = page.sampleformat != SAMPLEFORMAT.UINT or np.max(page.bitspersample) > 8
    plain = page.bitspersample == 8 and EXTRASAMPLE.ASSOCALPHA not in page.extrasamples
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB):
        return bool(deep or plain)
    return bool(deep) and page.photometric == PHOTOMETRIC.PALETTE


def _check_frames(where: object, file: Any, frames: int) -> None:
    """tifffile would give those that are left of a stack."""
    file.filehandle.seek(file.pages.next_page_offset)
    leads_on = any(file.filehandle.read(file.tiff.offsetsize)) and frames == len(file.pages)
    if leads_on or frames < (file.imagej_metadata or {}).get("images", 1):
        raise InputError(f"{where} is damaged or cut short: some of its frames are missing.")


def _check_whole(where: object, page: Any, size: int) -> None:
    """tifffile would fill in zeros for the strips that a file does not list."""
    ends = [at + length for at, length in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if max(ends) > size or not (page.is_contiguous or len(ends) >= np.prod(page.chunked)):
        raise InputError(f"{where} is damaged or cut short: part of the picture is missing.")


def _colours(where: object, page: Any, samples: NDArray[Any]) -> NDArray[Any]:
    """One channel or three, without transparency."""
    if page.photometric == PHOTOMETRIC.RGB:
        return samples[:, :, :3]
    if page.photometric == PHOTOMETRIC.PALETTE:
        colours: NDArray[Any] = page.colormap.T[samples[:, :, 0]]
        return colours
    channels = samples.shape[2]
    if channels > 2 or (channels == 2 and not any(page.extrasamples)):
        raise InputError(f"{where} holds {channels} channels. Save the one to use on its own.")
    return samples[:, :, :1]
