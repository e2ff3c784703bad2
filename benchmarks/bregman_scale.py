"""Bregman coordinate descent at scale: two workers against one, and ten times the usual size.

A 1024 × 1024 deblurring runs as local sweeps on Ray, until the relative gap
`(F - F*) / (F₀ - F*)` is 1e-4, with `F*` from a longer run. Times are those spent iterating.
Memory is the peak of the proportional set sizes of this process and all of Ray's, sampled.
"""

import logging
import threading
import tracemalloc

import numpy as np
import psutil
import scipy.sparse
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import best_seconds, data_file, report
from rayrbc.problems import deblur, lasso

GAP = 1e-4


def with_peak_gigabytes(work):
    peak, done = 0, threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(1.0):
            family = [psutil.Process(), *psutil.Process().children(recursive=True)]
            usage = (
                process.as_dict(["memory_full_info"])["memory_full_info"] for process in family
            )
            try:
                peak = max(peak, sum(getattr(one, "pss", one.rss) for one in usage if one))
            except psutil.NoSuchProcess:
                continue

    threading.Thread(target=watch, daemon=True).start()
    try:
        return work(), peak / 1e9
    finally:
        done.set()


def two_workers(image):
    problem = deblur(image, size=1024, photons=1000, l2=0)

    def run(name, workers, **options):
        engine = rayrbc.Engine(name, workers=workers, mode="sweeps")
        return rayrbc.solve(problem, engine=engine, **options)

    longer, memory = with_peak_gigabytes(lambda: run("ray", 2, max_iterations=150))
    level = longer.objective + GAP * (longer.history["objective"][0] - longer.objective)

    def seconds(name, workers):
        result = run(name, workers, callback=lambda now: now.record["objective"] <= level)
        return result.seconds, f"{result.seconds:.1f} s in {result.iterations} sweeps"

    (two, with_two), (one, with_one), (local, alone) = (
        seconds(*engine) for engine in (("ray", 2), ("ray", 1), ("local", 1))
    )
    title = "deblurring 1024 × 1024"
    report(f"{title}: one worker / two", one / two, at_least=1.4, detail=f"{with_one}, {with_two}")
    report(f"{title}: one process without Ray / two workers", local / two, detail=alone)
    report(f"{title}: peak memory on two workers, in GB", memory, at_most=4)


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
    rayrbc.solve(deblur(np.ones((8, 8)), photons=10))  # loads the compiled code
    ten_times("lasso, 1.3 million entries", sparse_lasso(16_000), sparse_lasso(160_000))
    if image := data_file("images/hubble_deep_field.jpg"):
        ten_times(
            "deblurring 256 × 256",
            lambda: deblur(image, size=256, photons=1000),
            lambda: deblur(image, size=810, photons=1000),
        )
        two_workers(image)


if __name__ == "__main__":
    main()
