"""Both ways of adding a column are right, whichever this processor takes."""

import numpy as np
import pytest
import scipy.signal

from rayrbc.linalg import storage
from rayrbc.linalg.convolution import Convolution


@pytest.mark.parametrize("add", [storage._add_in_strips, storage._add_in_runs])
@pytest.mark.parametrize("width", [1, 4, 7, 8, 11, 17])
def test_adding_a_column_of_a_convolution_places_the_function(add, width):
    psf, image = np.random.default_rng(width).random((3, width)), np.zeros((4, 5))
    image[3, 4] = 2.5
    expected = 1 + scipy.signal.convolve2d(image, psf).ravel()
    found = np.ones_like(expected)
    add(Convolution(psf, 5, slice(0, 20)).packed, 19, 2.5, found)
    np.testing.assert_allclose(found, expected, rtol=1e-15)
