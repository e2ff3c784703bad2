"""Scaling beyond this machine's cores, as `engine=simulated` predicts it.

    python -m benchmarks.many_shards [WORKLOAD ...] [--size 1] [--repeats 3] [--cores 8 64]
    python -m benchmarks.many_shards --growing    # with data in proportion to the workers
    python -m benchmarks.many_shards --check      # two simulated workers beside two real ones

Every contender has default settings and one thread a worker. They take turns, and each figure is
the median of the turns' ratios: for the iterating, and for the whole `solve`, less starting Ray.
"""

import statistics

import rayrbc
from benchmarks.measure import in_words, report
from benchmarks.parallel import arguments, seconds
from benchmarks.workloads import WORKLOADS
from rayrbc import Engine

AIMS = {("tall", 8): 6, ("tall", 64): 20, ("clicks", 8): 4, ("clicks", 64): 4}
AIMS |= {("program", 8): 3, ("program", 64): 2.5}
ONE_THREAD = Engine("local", threads=1)


def turns(contenders, tol, options):
    """The results of each turn, for pairs of a problem and an engine."""
    for problem, engine in contenders:  # loads the compiled code
        rayrbc.solve(problem, engine=engine, tol=0, max_iterations=1)
    budget = {"tol": tol, "max_seconds": options.seconds}
    return [
        [rayrbc.solve(problem, engine=engine, **budget) for problem, engine in contenders]
        for _ in range(options.repeats)
    ]


def compare(what, results, other, **aim):
    """The first contender's time over another's."""
    iterating, whole = (
        statistics.median(seconds(turn[0], whole) / seconds(turn[other], whole) for turn in results)
        for whole in (False, True)
    )
    first, second = results[-1][0], results[-1][other]
    shares = "/".join(f"{share:.0%}" for share in list(second.usage.values())[:3])
    detail = f"{whole:.3g} with the set-up; {in_words(second)} against {in_words(first)}; {shares}"
    report(what, iterating, detail=detail, **aim)


def scale(name, options):
    make, tol = WORKLOADS[name]
    if (problem := make(options.size)) is None:
        return
    if options.check:
        engines = [Engine(kind, 2, threads=1) for kind in ("simulated", "ray")]
        results = turns([(problem, engine) for engine in engines], tol, options)
        compare(f"{name}: two simulated workers' time over two real ones'", results, 1)
        return
    for workers in options.cores:
        larger = make(options.size * workers) if options.growing else problem
        contenders = [(problem, ONE_THREAD), (larger, Engine("simulated", workers))]
        what = "efficiency with growing data" if options.growing else "times sooner"
        aim = 0.7 if options.growing else AIMS.get((name, workers))
        results = turns(contenders, tol, options)
        compare(f"{name}: predicted {what} on {workers} workers", results, 1, at_least=aim)


def main():
    parser = arguments()
    parser.add_argument("--cores", type=int, nargs="+", default=[8, 64])
    parser.add_argument("--seconds", type=float, default=100.0, help="the budget of a run")
    parser.add_argument("--growing", action="store_true")
    parser.add_argument("--check", action="store_true")
    options = parser.parse_args()
    for name in options.names or WORKLOADS:
        scale(name, options)


if __name__ == "__main__":
    main()
