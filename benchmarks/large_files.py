"""A lasso on a large dense file with four Ray workers: the peak memory of every process.

    python -m benchmarks.large_files [--gigabytes 3] [--columns 20000 100]

For each number of columns, a .npy file of that size and one with a tenth of its rows are written
to a temporary folder, solved with default settings and an intercept, and removed. Each solve has a
new process and a new Ray. A peak is the kernel's high-water mark of resident memory, mapped pages
included, so this needs Linux. Time runs from the path to the result, without Ray's start.
"""

import argparse
import logging
import multiprocessing
import re
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil

import rayrbc
from benchmarks.measure import report
from rayrbc.problems import lasso

ENGINE = rayrbc.Engine("ray", workers=4)
SUPPORT = 30


def write(path, height, width):
    """Columns that are not centred, and the target in the last one."""
    rng = np.random.default_rng(0)
    weights = rng.permutation(np.append(1 + rng.random(SUPPORT), np.zeros(width - SUPPORT)))
    header = {"descr": "<f8", "fortran_order": False, "shape": (height, width + 1)}
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for top in range(0, height, step := 1 + 2**20 // width):
            rows = rng.random((min(step, height - top), width + 1)) + 1
            rows[:, -1] += rows[:, :-1] @ weights
            file.write(rows.data)


def peak_of(process):
    status = Path(f"/proc/{process.pid}/status").read_text()
    found = re.search(r"VmHWM:\s+(\d+) kB", status)
    return 1024 * int(found[1]) if found else 0


def solved(path):
    """Seconds, passes, and the highest peak among the processes of each kind."""
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    small = np.random.default_rng(0).random((50, 9)) + 1
    rayrbc.solve(lasso((small, small[:, 0]), intercept=True), engine=ENGINE)  # starts the actors
    began = time.perf_counter()
    result = rayrbc.solve(lasso(path, intercept=True), engine=ENGINE)
    seconds, own = time.perf_counter() - began, psutil.Process()
    assert result.converged
    peaks = {"yours": peak_of(own)}
    for process in own.children(recursive=True):
        kinds = {"ray::Driver": "driver", "ray::Worker": "worker"}
        kind = kinds.get(process.name()[:11], "others")
        peaks[kind] = max(peaks.get(kind, 0), peak_of(process))
    return seconds, result.passes, peaks


def measure(height, width):
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
        write(path := Path(folder, "samples.npy"), height, width)
        seconds, passes, peaks = pool.submit(solved, path).result()
    listed = ", ".join(f"{kind} {peak / 1e6:.0f}" for kind, peak in peaks.items())
    data = 8 * height * width
    report(
        f"{height} × {width}, {data / 1e9:.2g} GB: the highest peak over the data",
        max(peaks.values()) / data,
        at_most=0.5 if data > 2e9 else None,  # below, the interpreter's own memory dominates
        detail=f"MB: {listed}; {seconds:.1f} s, {passes:.1f} passes",
    )
    return seconds, max(peaks.values())


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--gigabytes", type=float, default=3.0)
    parser.add_argument("--columns", type=int, nargs="+", default=[20_000, 100])
    options = parser.parse_args()
    for width in options.columns:
        height = round(options.gigabytes * 1e9 / 8 / width)
        usual, large = measure(height // 10, width), measure(height, width)
        for what, ratio in zip(("time", "memory"), np.divide(large, usual), strict=True):
            report(f"{width} columns: {what} at ten times the size", ratio, at_most=10)


if __name__ == "__main__":
    main()
