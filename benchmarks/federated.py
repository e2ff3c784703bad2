"""Federated methods at scale: 10,000 clients, and ten times the usual size.

The samples are generated with the shape of a9a. Times on Ray are those spent iterating, with the
reviews that test for convergence.
"""

import logging
import time
import tracemalloc

import numpy as np
import scipy.sparse
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import report
from rayrbc import Engine
from rayrbc.problems import federated_logistic
from rayrbc.samplings import Nice

WIDTH, ENTRIES, USUAL_SAMPLES = 123, 14, 32_000
ROUNDS = 12


def samples(count):
    rng = np.random.default_rng(0)
    frequencies = 1 / np.arange(5, WIDTH + 5)
    columns = rng.choice(WIDTH, count * ENTRIES, p=frequencies / frequencies.sum())
    rows = np.arange(count).repeat(ENTRIES)
    features = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (count, WIDTH))
    return features, np.sign(features @ rng.normal(size=WIDTH) + 2 * rng.logistic(size=count))


def problem_of(clients, each):
    return federated_logistic(samples(clients * each), clients=clients, l2=1e-4)


def many_clients():
    """One whole pass of the larger problem, so that its review is paid for."""
    few, many = problem_of(1000, 30), problem_of(10_000, 30)

    def seconds(problem, active):
        options = {"sampling": Nice(active), "tol": 0, "max_iterations": 200}
        return rayrbc.solve(problem, engine=Engine("ray", 2), **options).seconds / 200

    base, crowded, busier = seconds(few, 50), seconds(many, 50), seconds(many, 500)
    detail = f"{crowded * 1e3:.2f} ms and {base * 1e3:.2f} ms"
    report(
        "a round with 50 active: 10,000 clients / 1,000, 2 workers", crowded / base, detail=detail
    )
    detail = f"{busier * 1e3:.2f} ms"
    report("a round with 10,000 clients: 500 active / 50", busier / crowded, detail=detail)


def cost(clients, each):
    """Seconds and peak bytes of dealing the samples out and solving to 1e-6."""
    data = samples(clients * each)

    def run():
        began = time.perf_counter()
        problem = federated_logistic(data, clients=clients, l2=1e-4)
        assert rayrbc.solve(problem, engine="local", tol=1e-6).converged
        return time.perf_counter() - began

    seconds = run()
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


def ten_times():
    rayrbc.solve(problem_of(2, 10), max_passes=1)  # loads the compiled code
    each = USUAL_SAMPLES // 20
    seconds, peak = cost(20, each)
    for title, size in (("clients", (200, each)), ("samples a client", (20, 10 * each))):
        more_seconds, higher_peak = cost(*size)
        detail = f"{seconds:.2f} s, {more_seconds:.2f} s"
        report(f"AcFedDR: time with ten times the {title}", more_seconds / seconds, detail=detail)
        detail = f"{peak / 1e6:.0f} MB, {higher_peak / 1e6:.0f} MB"
        report(f"AcFedDR: memory with ten times the {title}", higher_peak / peak, detail=detail)


def main():
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    threadpool_limits(1)
    ten_times()
    many_clients()


if __name__ == "__main__":
    main()
