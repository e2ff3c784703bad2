"""FITS files, through Astropy."""

import io
import warnings
from typing import BinaryIO

import numpy as np

from rayrbc.core.errors import InputError
from rayrbc.readers.axes import Picture, usual_axes
from rayrbc.readers.limits import check_picture, check_shape

# How the standard's types of axes begin, for those that are no direction in space.
_CHANNELS = (
    "FREQ",
    "ENER",
    "WAV",
    "AWAV",
    "VRAD",
    "VOPT",
    "VELO",
    "FELO",
    "ZOPT",
    "BETA",
    "STOKES",
)
_TIMES = ("TIME", "UTC", "TAI", "TT", "TDB", "MJD")


def fits_picture(where: object, stream: BinaryIO) -> Picture:
    """The image named SCI, else the first one: scaled as its header says, and NaN where blank."""
    try:
        from astropy.io import fits
    except ImportError as error:
        raise InputError(
            f"{where} is a FITS file. Install rayrbc with its `fits` extra."
        ) from error

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about headers; missing data raise an error
        with fits.open(io.BytesIO(stream.read()), uint=False) as units:
            images = [unit for unit in units if unit.is_image and len(unit.shape) > 1]
            if not images:
                raise InputError(f"{where} holds no image.")
            image = next((unit for unit in images if unit.name == "SCI"), images[0])
            check_shape(where, image.shape, int(np.prod(image.shape, dtype=float)))
            check_picture(where, int(np.prod(image.shape[:-1])), image.shape[-1])
            samples = np.array(image.data, float)
            kinds = [str(image.header.get(f"CTYPE{n}", "")) for n in range(samples.ndim, 2, -1)]
    kinds = [kind for kind, length in zip(kinds, samples.shape, strict=False) if length > 1]
    samples = samples.reshape([n for n in samples.shape[:-2] if n > 1] + [*samples.shape[-2:]])
    axes = list(usual_axes(samples.shape))
    for at, kind in enumerate(kinds):
        if kind.upper().startswith(_CHANNELS + _TIMES):
            axes[at], axes[-2:] = "T" if kind.upper().startswith(_TIMES) else "C", "YX"
    return Picture(samples, "".join(axes))
