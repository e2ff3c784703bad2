"""One GPU: first its answers against the host's, then its speed against the host's cores.

    python -m benchmarks.gpu [CASE ...] [--entries 3e7] [--seconds 35]

Every check and every case has a process of its own, so one failure does not stop the rest. The
contenders have default settings and take turns, three if `--seconds` allows; the figures are
medians. One that has not converged in a quarter of that time is stopped, and the ratio is a bound.
The share of the bandwidth counts one reading of the data a pass, against a copy on the device.
"""

import argparse
import multiprocessing
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor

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
SECONDS_TO_COMPILE = 120  # that a process may take beyond its turns


def succeeds(work, *arguments, seconds=0.0):
    """Run it in a new process, which prints its own traceback."""
    process = multiprocessing.get_context("spawn").Process(target=work, args=arguments)
    process.start()
    process.join(seconds + SECONDS_TO_COMPILE)
    process.kill()
    return process.exitcode == 0


def failed_checks(names):
    with ThreadPoolExecutor(usable_cpus()) as pool:
        passed = list(pool.map(lambda name: succeeds(check_on_one_thread, name), names))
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
    results, began = {name: [] for name in contenders}, time.perf_counter()
    for turn in range(1, TURNS + 1):
        for name, engine in contenders.items():
            limits = {"tol": case.tol, "max_seconds": seconds / 4}
            results[name].append(rayrbc.solve(case.problem, engine=engine, **limits))
        if (time.perf_counter() - began) * (turn + 1) / turn > seconds:
            break
    return results


def compare(name, entries, seconds):
    contenders = {
        "the GPU": CUDA,
        f"{usable_cpus()} threads": Engine("local"),
        "one thread": Engine("local", threads=1),
    }
    small = CASES[name](min(entries, 1e6))
    for engine in contenders.values():  # loads the compiled code
        rayrbc.solve(small.problem, engine=engine, tol=small.tol, max_seconds=0.2, max_passes=50)
    case = CASES[name](entries)
    results = in_turns(case, contenders, seconds)
    turns = results.pop("the GPU")
    ours = typical(turns)
    for contender, theirs in results.items():
        other = typical(theirs)
        whole = (other.setup_seconds + other.seconds) / (ours.setup_seconds + ours.seconds)
        detail = f"{in_words(ours)} against {in_words(other)}; with the set-up, {whole:.3g}"
        report(
            f"{name}: times sooner than {contender}", other.seconds / ours.seconds, detail=detail
        )
    share = case.bytes * ours.passes / ours.seconds / bandwidth(round(entries))
    detail = f"{ours.iterations} rounds; {len(turns)} turn(s)"
    report(f"{name}: share of the memory bandwidth", share, detail=detail)
    for peer, timed in case.peers.items():
        report(f"{name}: times sooner than {peer}", timed() / ours.seconds)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--entries", type=float, default=3e7)
    parser.add_argument("--seconds", type=float, default=35.0, help="for the turns of each case")
    options = parser.parse_args()
    try:
        CudaDevice().open()
    except rayrbc.InputError as error:
        return print(f"skipped: {error}")
    failed = [] if options.names else failed_checks(PROBLEMS)
    for name in options.names or CASES:
        if not succeeds(compare, name, options.entries, options.seconds, seconds=options.seconds):
            failed.append(f"the timing of {name}")
    return f"Failed: {', '.join(failed)}" if failed else None


if __name__ == "__main__":
    sys.exit(main())
