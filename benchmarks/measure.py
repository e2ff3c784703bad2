"""What the benchmarks share: timing, the data folder, and one way to print a ratio."""

import multiprocessing
import os
import time
from collections.abc import Callable
from pathlib import Path

from rayrbc.core.result import Result


def data_file(name: str) -> Path | None:
    """A public data set in the folder that RAYRBC_DATA names, or None with a line to say so."""
    path = Path(os.environ.get("RAYRBC_DATA", "../shared/data")) / name
    if not path.exists():
        print(f"skipped: {path} is missing; set RAYRBC_DATA to the folder of data sets")
        return None
    return path


def best_seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The shortest time of several calls."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def slowest_process(work: Callable[..., None], count: int, share: int) -> float:
    """Run `work(share, barrier, times)` in new processes, and return the longest time they put."""
    context = multiprocessing.get_context("spawn")
    arguments = (share, context.Barrier(count), times := context.Queue())
    processes = [context.Process(target=work, args=arguments) for _ in range(count)]
    for process in processes:
        process.start()
    seconds = max(times.get() for _ in processes)
    for process in processes:
        process.join()
    return seconds


def typical(results: list[Result]) -> Result:
    """The one with the median time."""
    return sorted(results, key=lambda result: result.seconds)[len(results) // 2]


def in_words(result: Result) -> str:
    """The seconds of the set-up and of the iterations, and the passes."""
    ending = "" if result.converged else f", {result.status} at {result.residual:.1g}"
    return (
        f"{result.setup_seconds:.2g} + {result.seconds:.3g} s, {result.passes:.0f} passes{ending}"
    )


def report(
    what: str,
    ratio: float,
    *,
    at_most: float | None = None,
    at_least: float | None = None,
    detail: str = "",
) -> None:
    """Print a ratio beside its target, if it has one."""
    target = ""
    if at_most is not None:
        target = f"target ≤ {at_most:g}: {'met' if ratio <= at_most else 'MISSED'}"
    if at_least is not None:
        target = f"target ≥ {at_least:g}: {'met' if ratio >= at_least else 'MISSED'}"
    print(f"{what:<72} {ratio:>8.3g}  {target:<22} {detail}".rstrip(), flush=True)
