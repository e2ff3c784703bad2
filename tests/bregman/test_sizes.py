"""Sizes are refused by a stated limit, or cost little, whatever the machine's memory."""

import tracemalloc
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import rayrbc
from rayrbc import InputError
from rayrbc.problems import deblur, lasso, logistic, nmf, poisson, tomography

PICTURE = np.ones((8, 8))


def wide(width, rows=2):
    return sp.csr_array((np.ones(rows), (range(rows), width - 1 - np.arange(rows))), (rows, width))


def peak_bytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    "make",
    [
        partial(deblur, PICTURE, psf=100_000),
        partial(deblur, PICTURE, psf=[1, 1e300]),
        partial(deblur, PICTURE, size=30_000),
        partial(deblur, PICTURE, photons=1e30),
        partial(deblur, PICTURE, photons=10, background=1e30),
        partial(tomography, size=20_000),
        partial(tomography, angles=10**7),
        partial(tomography, size=4000, angles=4000),
        partial(tomography, size=8, photons=1e30),
        partial(tomography, PICTURE, size=20_000),
        partial(tomography, PICTURE, angles=10**10),
        partial(poisson, size=40_000),
        partial(poisson, wide(10**9), [1, 1]),
        partial(nmf, rank=10**8),
        lambda: rayrbc.solve_path(lasso((PICTURE, PICTURE[0])), 10**9),
        lambda: rayrbc.solve_path(lasso((PICTURE, PICTURE[0])), range(1, 10**9)),
        partial(nmf, wide(3 * 10**7)),
        partial(lasso, (wide(10**9), [1, 2])),
        partial(lasso, (wide(3 * 10**7), [1, 2]), groups=2),
        partial(lasso, (wide(3 * 10**7), [1, 2]), blocks=2),
        partial(logistic, (wide(3 * 10**7, 10), np.arange(10))),
        partial(logistic, (np.ones((9000, 1)), np.arange(9000)), classes=range(9000)),
    ],
)
def test_sizes_are_refused_before_memory_is_spent(make):
    def refused():
        with pytest.raises(InputError, match="above the limit of"):
            make()

    assert peak_bytes(refused) < 2e7


def test_a_large_index_costs_little_more_than_the_zeros_of_the_answer(tmp_path):
    (path := tmp_path / "wide.svm").write_text("1 1:1\n3 30000000:1\n")
    rayrbc.solve(lasso((wide(200_000), [1, 3])))  # compiles
    results = []
    assert peak_bytes(lambda: results.append(rayrbc.solve(lasso(path, l1=0.25)))) < 1.3 * 8 * 3e7
    assert results[0].x[[0, -1]] == pytest.approx([0.5, 2.5])
