"""Large data on four Ray workers: the peak memory of every process.

    python -m benchmarks.large_files [--gigabytes 3] [--columns 20000 100] [--rows 20000000]

For each number of columns, a .npy file of that size and one with a tenth of its rows are written
to a temporary folder, solved by a lasso with default settings and an intercept, and removed. Time
runs from the path to the result, without Ray's start.

Then the command fits a logistic regression to a folder of Parquet parts with so many rows and 30
columns, and to a tenth of them. It reads them from the disk, and from an S3-compatible server on
loopback, which needs the `test` extra. Time is that of the whole command.

Each solve has a new process and a new Ray. A peak is the kernel's high-water mark of resident
memory, mapped pages included, so this needs Linux. `--gigabytes 0` or `--rows 0` leaves a half out.
"""

import argparse
import contextlib
import json
import logging
import multiprocessing
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pyarrow.parquet

import rayrbc
from benchmarks.measure import report
from rayrbc.problems import lasso
from tests.readers.storage import s3_bucket

ENGINE = rayrbc.Engine("ray", workers=4)
SUPPORT = 30
COLUMNS, ROWS_A_PART = 30, 250_000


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


def note_peaks(own, peaks):
    """The highest among the processes of each kind."""
    kinds = {"ray::Driver": "driver", "ray::Worker": "worker"}
    for process in [own, *own.children(recursive=True)]:
        with contextlib.suppress(psutil.Error, OSError):  # it has ended meanwhile
            kind = "yours" if process == own else kinds.get(process.name()[:11], "others")
            peaks[kind] = max(peaks.get(kind, 0), peak_of(process))


def solved(path):
    """Seconds, passes, and peaks."""
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    small = np.random.default_rng(0).random((50, 9)) + 1
    rayrbc.solve(lasso((small, small[:, 0]), intercept=True), engine=ENGINE)  # starts the actors
    began = time.perf_counter()
    result = rayrbc.solve(lasso(path, intercept=True), engine=ENGINE)
    seconds, own = time.perf_counter() - began, psutil.Process()
    assert result.converged
    note_peaks(own, peaks := {})
    return seconds, result.passes, peaks


def measure(height, width):
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as pool:
        write(path := Path(folder, "samples.npy"), height, width)
        seconds, passes, peaks = pool.submit(solved, path).result()
    return reported("", height, width, 0.5, seconds, passes, peaks)


def reported(title, height, width, aim, seconds, passes, peaks):
    listed = ", ".join(f"{kind} {peak / 1e6:.0f}" for kind, peak in peaks.items())
    data = 8 * height * width
    report(
        f"{title}{height} × {width}, {data / 1e9:.2g} GB: the highest peak over the data",
        max(peaks.values()) / data,
        at_most=aim if data > 2e9 else None,  # below, the interpreter's own memory dominates
        detail=f"MB: {listed}; {seconds:.1f} s, {passes:.1f} passes",
    )
    return seconds, max(peaks.values()), peaks["yours"]


def compare(title, usual, large):
    for at, what in enumerate(("time", "memory")):
        report(f"{title}: {what} at ten times the size", large[at] / usual[at], at_most=10)


def write_parts(folder, height):
    """Correlated columns that are not centred, and last the labels."""
    rng = np.random.default_rng(0)
    weights = rng.normal(size=COLUMNS - 1) * (rng.random(COLUMNS - 1) < 0.5)
    folder.mkdir()
    for top in range(0, height, ROWS_A_PART):
        count = min(ROWS_A_PART, height - top)
        features = rng.normal(size=(COLUMNS - 1, count)) + rng.normal(size=count)
        columns = {f"x{at}": column + at for at, column in enumerate(features)}
        columns["y"] = (weights @ features > rng.logistic(size=count)).astype(int)
        pyarrow.parquet.write_table(pyarrow.table(columns), folder / f"part-{top:09}.parquet")
    (folder / "_SUCCESS").touch()


def commanded(data, output):
    """Seconds, passes, and peaks."""
    words = "problem=logistic", f"problem.data={data}", "problem.intercept=true", "engine=ray"
    words += "engine.workers=4", "tracking.enabled=false", f"output={output}"
    began, peaks = time.perf_counter(), {}
    process = psutil.Popen([sys.executable, "-m", "rayrbc", *words], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        note_peaks(process, peaks)
        time.sleep(0.25)
    seconds, record = time.perf_counter() - began, json.loads((output / "result.json").read_text())
    assert record["status"] == "converged"
    return seconds, record["passes"], peaks


def measure_parts(height):
    """From the disk, and from the server."""
    with tempfile.TemporaryDirectory() as folder, s3_bucket() as bucket:
        write_parts(parts := Path(folder, "parts"), height)
        places = {"Parquet": parts, "S3": bucket.upload(parts, f"parts-{height}")}
        return {
            name: reported(f"{name}, ", height, COLUMNS, 0.4, *commanded(data, Path(folder, name)))
            for name, data in places.items()
        }


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--gigabytes", type=float, default=3.0)
    parser.add_argument("--columns", type=int, nargs="+", default=[20_000, 100])
    parser.add_argument("--rows", type=int, default=20_000_000)
    options = parser.parse_args()
    for width in options.columns if options.gigabytes else ():
        height = round(options.gigabytes * 1e9 / 8 / width)
        compare(f"{width} columns", measure(height // 10, width), measure(height, width))
    if options.rows:
        usual, large = measure_parts(options.rows // 10), measure_parts(options.rows)
        for name in usual:
            compare(name, usual[name], large[name])
            growth = (large[name][2] - usual[name][2]) / (0.9 * 8 * options.rows)
            title = f"{name}: the command's own growth, in vectors as long as the data"
            report(title, growth, at_most=0.5 if options.rows > 10**7 else None)


if __name__ == "__main__":
    main()
