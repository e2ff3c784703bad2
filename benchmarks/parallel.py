"""Two threads, and two Ray workers, against the best that one thread can do.

    python -m benchmarks.parallel [WORKLOAD ...] [--size 1] [--repeats 3]

Every contender has default settings, and iterates to the same tolerance. They take turns, and the
figure is the median of the turns' ratios. The machine's own limit is measured beside them: how
much more work two processes do than one, on dense and on sparse products.
"""

import argparse
import statistics
import time

import numpy as np
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import report, slowest_process
from benchmarks.workloads import WORKLOADS, laplacian
from rayrbc import Engine

CONTENDERS = {
    "one thread": Engine("local", threads=1),
    "two threads": Engine("local", threads=2),
    "two workers": Engine("ray", 2),
}
SOONER_ON_WORKERS = {"small_game": 1 / 3, "lasso": 1.0}  # the aim for the others is 1.2


def compare(name, size, repeats):
    make, tol = WORKLOADS[name]
    if (problem := make(size)) is None:
        return
    seconds = {contender: [] for contender in CONTENDERS}
    last = {}
    for turn in range(-1, repeats):  # the first loads the compiled code, and is cut short
        for contender, engine in CONTENDERS.items():
            named = {"sampling": "nice"} if name == "small_game" and engine.name == "ray" else {}
            budget = {"tol": 0, "max_seconds": 0.3} if turn < 0 else {"tol": tol, "max_seconds": 60}
            last[contender] = result = rayrbc.solve(problem, engine=engine, **named, **budget)
            if turn >= 0:
                seconds[contender].append(result.seconds if result.converged else np.inf)
    aims = {"two threads": 1.3, "two workers": SOONER_ON_WORKERS.get(name, 1.2)}
    for contender, aim in aims.items():
        ratio = statistics.median(np.divide(seconds["one thread"], seconds[contender]))
        times = (statistics.median(seconds[one]) for one in ("one thread", contender))
        passes = (last[one].passes for one in ("one thread", contender))
        shares = "/".join(f"{share:.0%}" for share in list(last[contender].usage.values())[:3])
        detail = "{:.3g} and {:.3g} s; {:.0f} and {:.0f} passes; {}".format(*times, *passes, shares)
        aimed = None if (name, contender) == ("small_game", "two threads") else aim
        report(f"{name}: times sooner on {contender}", ratio, at_least=aimed, detail=detail)


def multiply(sparse, barrier, times):
    matrix = laplacian(1).operator.matrix if sparse else np.full((4000, 8000), 0.5)
    x = np.ones(matrix.shape[1])
    with threadpool_limits(1):
        barrier.wait()
        began = time.perf_counter()
        for _ in range(100):
            matrix @ x
    times.put(time.perf_counter() - began)


def machine_limit():
    for kind, sparse in (("dense", False), ("sparse", True)):
        turns = [[slowest_process(multiply, n, sparse) for n in (1, 2)] for _ in range(3)]
        ratio = statistics.median(2 * one / two for one, two in turns)
        report(f"the machine's limit for two cores, {kind} products", ratio)


def arguments():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=", ".join(WORKLOADS))
    parser.add_argument("--size", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=3)
    return parser.parse_args()


def main():
    options = arguments()
    if not options.names:
        machine_limit()
    for name in options.names or WORKLOADS:
        compare(name, options.size, options.repeats)


if __name__ == "__main__":
    main()
