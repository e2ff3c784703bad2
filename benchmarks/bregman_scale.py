"""Bregman coordinate descent at ten times the usual size, on one thread."""

import logging
import tracemalloc

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, data_file, report
from rayrbc.problems import deblur, lasso


def cost(make):
    """Seconds and peak bytes of building a problem and solving it."""
    tracemalloc.start()
    assert rayrbc.solve(make(), tol=1e-6).converged
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return best_seconds(lambda: rayrbc.solve(make(), tol=1e-6), repeats=1), peak


def ten_times(title, usual, large):
    (seconds, peak), (more_seconds, higher_peak) = cost(usual), cost(large)
    detail = f"{seconds:.2f} s, {more_seconds:.2f} s"
    report(f"{title}: time at ten times the size", more_seconds / seconds, detail=detail)
    detail = f"{peak / 1e6:.0f} MB, {higher_peak / 1e6:.0f} MB"
    report(f"{title}: memory at ten times the size", higher_peak / peak, detail=detail)


def sparse_lasso(samples):
    """As many features as four times the samples, and 80 entries a sample, like news20."""
    rng, shape = np.random.default_rng(0), (samples, 4 * samples)
    features = scipy.sparse.random_array(shape, density=20 / samples, format="csc", rng=rng)
    weights = rng.normal(size=shape[1]) * (rng.random(shape[1]) < 0.01)
    targets = features @ weights + 0.1 * rng.normal(size=samples)
    return lambda: lasso((features, targets))


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    threadpool_limits(1)
    rayrbc.solve(deblur(np.ones((8, 8)), photons=10, l1=0))  # loads the compiled code
    ten_times("lasso, 1.3 million entries", sparse_lasso(16_000), sparse_lasso(160_000))
    if image := data_file("images/hubble_deep_field.jpg"):
        ten_times(
            "deblurring 256 × 256",
            lambda: deblur(image, size=256, photons=1000, l1=0),
            lambda: deblur(image, size=810, photons=1000, l1=0),
        )


if __name__ == "__main__":
    main()
