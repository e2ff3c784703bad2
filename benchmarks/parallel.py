"""Several threads, and as many Ray workers, against the best that one thread can do.

    python -m benchmarks.parallel [WORKLOAD ...] [--size 1] [--repeats 3] [--cores 2 ...]

Every contender has default settings, and iterates to the same tolerance. They take turns, and the
figure is the median of the turns' ratios: for the iterating, and for the whole `solve`. The
machine's own limit is measured beside them: how much more work several processes do than one, on
dense and on sparse products.
"""

import argparse
import logging
import statistics
import time

import numpy as np
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import in_words, report, slowest_process, typical
from benchmarks.workloads import WORKLOADS, laplacian
from rayrbc import Engine

SOONER_ON_WORKERS = {"small_game": 1 / 3, "lasso": 1.0, "tall": 1.4, "clicks": 1.1}


def contenders(counts):
    engines = {"one thread": Engine("local", threads=1)}
    for count in counts:
        engines[f"{count} threads"] = Engine("local", threads=count)
        engines[f"{count} workers"] = Engine("ray", count, threads=1)
    return engines


def compare(name, options):
    make, tol = WORKLOADS[name]
    if (problem := make(options.size)) is None:
        return
    engines = contenders(options.cores)
    results = {contender: [] for contender in engines}
    for turn in range(-1, options.repeats):  # the first loads the compiled code, and is cut short
        for contender, engine in engines.items():
            named = {"sampling": "nice"} if name == "small_game" and engine.name == "ray" else {}
            budget = {"tol": tol, "max_seconds": 0.3 if turn < 0 else options.seconds}
            result = rayrbc.solve(problem, engine=engine, **named, **budget)
            results[contender] += [result] * (turn >= 0)
    aims = {"2 threads": None if name == "small_game" else 1.3}
    aims["2 workers"] = SOONER_ON_WORKERS.get(name, 1.2)
    alone = results.pop("one thread")
    for contender, ours in results.items():
        pairs = list(zip(alone, ours, strict=True))
        ratio, whole = (
            statistics.median(seconds(a, whole) / seconds(b, whole) for a, b in pairs)
            for whole in (False, True)
        )
        shares = "/".join(f"{share:.0%}" for share in list(ours[-1].usage.values())[:3])
        detail = f"{in_words(typical(ours))} against {in_words(typical(alone))}; {shares}"
        what = f"{name}: times sooner on {contender}"
        detail = f"{whole:.3g} with the set-up; {detail}"
        report(what, ratio, at_least=aims.get(contender), detail=detail)


def seconds(result, whole):
    return result.seconds + whole * result.setup_seconds if result.converged else np.inf


def multiply(sparse, barrier, times):
    matrix = laplacian(1).operator.matrix if sparse else np.full((4000, 8000), 0.5)
    x = np.ones(matrix.shape[1])
    with threadpool_limits(1):
        barrier.wait()
        began = time.perf_counter()
        for _ in range(100):
            matrix @ x
    times.put(time.perf_counter() - began)


def machine_limit(cores):
    for kind, sparse in (("dense", False), ("sparse", True)):
        turns = [[slowest_process(multiply, n, sparse) for n in (1, cores)] for _ in range(3)]
        ratio = statistics.median(cores * one / all_ for one, all_ in turns)
        report(f"the machine's limit for {cores} cores, {kind} products", ratio)


def arguments():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=3)
    return parser


def main():
    parser = arguments()
    parser.add_argument("--cores", type=int, nargs="+", default=[2])
    parser.add_argument("--seconds", type=float, default=60.0, help="the budget of each run")
    options = parser.parse_args()
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    if not options.names:
        machine_limit(max(options.cores))
    for name in options.names or WORKLOADS:
        compare(name, options)


if __name__ == "__main__":
    main()
