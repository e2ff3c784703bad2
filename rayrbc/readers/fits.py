"""FITS files, through Astropy."""

import io
import warnings
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.errors import InputError
from rayrbc.readers.limits import check_shape


def fits_samples(where: object, stream: BinaryIO) -> NDArray[Any]:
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
            samples = np.array(image.data, float)
    while samples.ndim > 2 and len(samples) == 1:  # such as an axis for the frequency
        samples = samples[0]
    return samples
