"""One GPU: first its answers against the host's, then its speed against the host's cores.

    python -m benchmarks.gpu [CASE ...] [--entries 1e8] [--seconds 3]

Every check and every case has a process of its own, so one failure does not stop the rest. As many
cases as fit in memory make their data and load their code side by side; each is then timed alone.
The contenders have default settings and take three turns, or as many as fit in `--seconds`; the
figures are medians. A run on the host is stopped at that limit. If it kept up with the GPU on a
small case, the passes that it lacks are counted at its best pace. Else its time is a lower bound.
The share of the bandwidth counts one reading of the data for each unit of `work`, against a copy
on the device. A gradient is one unit, though it may read a matrix twice.
"""

import argparse
import logging
import math
import multiprocessing
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.gpu_workloads import CASES
from benchmarks.measure import in_words, report, typical
from rayrbc import Engine
from rayrbc.core.cores import usable_cpus
from rayrbc.core.cuda import CudaDevice
from tests.gpu.agreement import CUDA, check
from tests.gpu.problems import PROBLEMS

TURNS = 3
PATIENCE = 150  # seconds for a check, for preparing a case, or for timing it
BYTES_OF_AN_ENTRY = 80  # on the host, while a case is made and solved
ONE_THREAD = Engine("local", threads=1)
SPAWN = multiprocessing.get_context("spawn")


def started(work, *arguments):
    """A new process, which prints its own traceback."""
    process = SPAWN.Process(target=work, args=arguments)
    process.start()
    return process


def succeeds(process):
    process.join(PATIENCE)
    if process.is_alive():
        print(f"stopped after {PATIENCE} s", flush=True)
    process.kill()
    return process.exitcode == 0


def failed_checks(names):
    with ThreadPoolExecutor(usable_cpus()) as pool:
        passed = list(pool.map(lambda name: succeeds(started(check_on_one_thread, name)), names))
    print(f"{sum(passed)} of {len(names)} problems give the host's answer", flush=True)
    return [f"the check of {name}" for name, ok in zip(names, passed, strict=True) if not ok]


def check_on_one_thread(name):
    with threadpool_limits(1):
        check(name)


def bandwidth(entries):
    """The bytes read and written a second in a copy."""
    xp, times = CudaDevice().xp, []
    source, target = xp.ones(entries), xp.ones(entries)
    for _ in range(5):
        began = time.perf_counter()
        for _ in range(20):
            target[:] = source
        float(target[0])  # waits for the device
        times.append((time.perf_counter() - began) / 20)
    return 2 * source.nbytes / statistics.median(times)


def in_turns(case, contenders, seconds):
    """The results of each contender."""
    results, spent = {name: [] for name in contenders}, dict.fromkeys(contenders, 0.0)
    for turn in range(TURNS):
        for name, engine in contenders.items():
            if spent[name] * (turn + 1) <= seconds * turn:
                began, limit = time.perf_counter(), PATIENCE / 5 if engine is CUDA else seconds
                found = rayrbc.solve(case.problem, engine=engine, tol=case.tol, max_seconds=limit)
                results[name].append(found)
                spent[name] += time.perf_counter() - began
    return results


def seconds_to_converge(result, converged, is_alike):
    """And a word on how that is known."""
    if result.converged:
        return result.seconds, ""
    if (
        is_alike
        and result.algorithm == converged.algorithm
        and 0 < result.passes < converged.passes
    ):
        passes, seconds = (np.diff(result.history[name]) for name in ("passes", "seconds"))
        pace = min(seconds[passes > 0] / passes[passes > 0])
        return result.seconds + pace * (converged.passes - result.passes), ", extrapolated"
    return result.seconds, ", at least"


def compare(name, entries, seconds, wait_for_the_others):
    contenders = {
        "the GPU": CUDA,
        f"{usable_cpus()} threads": Engine("local"),
        "one thread": ONE_THREAD,
    }
    with threadpool_limits(1):
        small = CASES[name](min(entries, 3e6))
        there, _, here = (  # loads the compiled code
            rayrbc.solve(small.problem, engine=engine, tol=small.tol, max_passes=100)
            for engine in (CUDA, Engine("local", threads=2), ONE_THREAD)
        )
        is_alike = math.isclose(there.passes, here.passes, rel_tol=0.15)
        is_alike &= there.converged or math.isclose(there.residual, here.residual, rel_tol=0.5)
        case = CASES[name](entries)
    wait_for_the_others()
    results = in_turns(case, contenders, seconds)
    ours = typical(results.pop("the GPU"))
    share = case.bytes * ours.history["work"][-1] / ours.seconds / bandwidth(round(entries))
    detail = f"{ours.algorithm}, {in_words(ours)}, {ours.iterations} rounds"
    report(f"{name}: share of the memory bandwidth", share, detail=detail)
    if not ours.converged:
        sys.exit(1)
    for contender, theirs in results.items():
        time_taken, how = seconds_to_converge(other := typical(theirs), ours, is_alike)
        whole = (other.setup_seconds + time_taken) / (ours.setup_seconds + ours.seconds)
        detail = f"{whole:.3g} with the set-up; {other.algorithm}, {in_words(other)}"
        what = f"{name}: times sooner than {contender}{how}"
        report(what, time_taken / ours.seconds, detail=detail)
    for peer, timed in case.peers.items():
        report(f"{name}: times sooner than {peer}", timed() / ours.seconds)


def compare_when_told(name, entries, seconds, pipe):
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    compare(name, entries, seconds, lambda: (pipe.send("ready"), pipe.recv()))


def failed_timings(names, entries, seconds):
    pipes, processes, failed = {}, {}, []
    for name in names:
        pipes[name], theirs = SPAWN.Pipe()
        processes[name] = started(compare_when_told, name, entries, seconds, theirs)
        theirs.close()
    for pipe in pipes.values():
        pipe.poll(PATIENCE)
    for name in names:
        with suppress(OSError):  # it has failed already
            pipes[name].send("go")
        if not succeeds(processes[name]):
            failed.append(f"the timing of {name}")
    return failed


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--entries", type=float, default=1e8)
    parser.add_argument("--seconds", type=float, default=3.0, help="for each contender in a case")
    options = parser.parse_args()
    try:
        CudaDevice().open()
    except rayrbc.InputError as error:
        return print(f"skipped: {error}")
    failed, names = [] if options.names else failed_checks(PROBLEMS), options.names or list(CASES)
    room = psutil.virtual_memory().available / (BYTES_OF_AN_ENTRY * options.entries)
    together = max(1, min(int(room), usable_cpus()))
    for first in range(0, len(names), together):
        failed += failed_timings(names[first : first + together], options.entries, options.seconds)
    return f"Failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
