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
    """The upright picture by row, column and channel, or None if it is coded for display."""
    with tifffile.TiffFile(stream, name="picture") as file:
        pages: list[Any] = [page for page in file.pages if not _is_companion(page)]
        page: Any = (pages or file.pages)[0]
        # ImageJ may describe only the first frame of a stack.
        if (frames := max(len(pages), file.series[0].size // max(page.size, 1))) > 1:
            raise InputError(f"{where} holds {frames} frames. Save the one to use on its own.")
        check_picture(where, page.imagelength, page.imagewidth, page.samplesperpixel)
        if not _holds_measurements(page):
            return None
        _check_whole(where, page, file.filehandle.size)
        planes, depth, height, width, _ = page.shaped
        if depth > 1:
            raise InputError(f"{where} holds {depth} frames. Save the one to use on its own.")
        stored = page.asarray(maxworkers=1).reshape(planes, height, width, -1)
        samples = np.moveaxis(stored, 0, 2).reshape(height, width, -1)
        transposed, down, across = _TURNS.get(page.tags.valueof(ORIENTATION), (False, 1, 1))
        samples = _colours(where, page, samples)
        return (samples.swapaxes(0, 1) if transposed else samples)[::down, ::across]


def _is_companion(page: Any) -> bool:
    """A thumbnail or a mask of transparency."""
    return bool(page.is_reduced or page.is_mask)


def _holds_measurements(page: Any) -> bool:
    deep = page.sampleformat != SAMPLEFORMAT.UINT or np.max(page.bitspersample) > 8
    plain = page.bitspersample == 8 and EXTRASAMPLE.ASSOCALPHA not in page.extrasamples
    if page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.RGB):
        return bool(deep or plain)
    return bool(deep) and page.photometric == PHOTOMETRIC.PALETTE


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
