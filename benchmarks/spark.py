"""The workload *clicks* on two Ray workers, beside Spark MLlib on two cores. Spark needs Java.

Spark has its default tolerance, and is timed from its cached data to its fit, once. Ours is the
median of three whole solves on a running Ray, to the first review whose objective is as low.
"""

import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from sklearn.datasets import dump_svmlight_file

import rayrbc
from benchmarks.dual_steps import for_liblinear
from benchmarks.measure import report
from benchmarks.workloads import click_samples

PYTHON = Path(os.environ.get("RAYRBC_SPARK", ".venv/spark/bin/python"))
ROWS, L2 = 300_000, 3e-6


def sparks_fit(features, labels):
    """Its seconds, and its objective."""
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/clicks"
        dump_svmlight_file(for_liblinear(features), labels > 0, file, zero_based=False)
        peer = Path(__file__).with_name("spark_peer.py")
        command = [PYTHON, "-P", peer, file, str(features.shape[1]), str(L2)]
        printed = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
    seconds, (*weights, intercept) = json.loads(printed.splitlines()[-1])
    losses = np.logaddexp(0, -labels * (features @ np.array(weights) + intercept))
    return seconds, losses.mean() + L2 / 2 * np.dot(weights, weights)


def our_seconds(samples, level):
    began = time.perf_counter()
    found = rayrbc.solve(
        rayrbc.problems.logistic(samples, l2=L2, intercept=True),
        engine=rayrbc.Engine("ray", 2),
        callback=lambda progress: progress.record["objective"] <= level,
    )
    assert found.objective <= level
    return time.perf_counter() - began


def main():
    if not PYTHON.exists():
        return print(f"skipped: {PYTHON} is missing; `make bench ONLY=spark` makes it")
    samples = click_samples(ROWS)
    theirs, level = sparks_fit(*samples)
    ours = statistics.median([our_seconds(samples, level) for _ in range(4)][1:])
    detail = f"rayrbc {ours:.2f} s, Spark {theirs:.1f} s, to the objective {level:.7f}"
    report("clicks: times sooner than Spark MLlib", theirs / ours, at_least=4, detail=detail)


if __name__ == "__main__":
    main()
