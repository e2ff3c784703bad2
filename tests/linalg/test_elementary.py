"""The vectorised functions against the C library's."""

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from rayrbc.linalg.elementary import LARGEST_POWER, LONG, exp_of, log1p_of

SIZES = 10 ** np.random.default_rng(0).uniform(-20, 0, 5000)


def test_exp_is_right_up_to_the_rounding_of_its_argument():
    x = np.concatenate([SIZES, -SIZES]) * LARGEST_POWER
    assert np.all(np.abs(exp_of(x) / np.exp(x) - 1) <= 5e-16 * (1 + np.abs(x)))


def test_log1p_keeps_the_digits_of_small_and_large_numbers():
    x = np.concatenate([SIZES, -SIZES, SIZES**-15, SIZES**0.5 - 1])
    assert_allclose(log1p_of(x), np.log1p(x), rtol=1e-15)


def test_what_is_no_finite_number_stays_so():
    odd = np.resize([np.nan, -2, -1, 0, np.inf], LONG)
    assert_array_equal(log1p_of(odd)[:5], [np.nan, np.nan, -np.inf, 0, np.inf])
    assert_array_equal(np.isnan(exp_of(odd)), np.isnan(odd))
