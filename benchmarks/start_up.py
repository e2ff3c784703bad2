"""How long a run takes to start: the quick start as a whole command, and a second solve on Ray.

The peer for the command is a program that only starts and ends Ray in Ray's usual way, kept on
loopback. They take turns in a folder that has its MLflow store already; figures are medians.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rayrbc
from benchmarks.measure import report
from rayrbc.engines.ray.cluster import loopback_environment

QUICK_START = ("problem=minimax", "engine=ray", "engine.workers=2", "sampling=nice")
BARE_RAY = "import ray; ray.init(address='local', include_dashboard=False)"
TURNS = 3


def seconds_of(arguments, folder, variables=None):
    began = time.perf_counter()
    environment = os.environ | (variables or {})
    command = [sys.executable, *arguments]
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def whole_command():
    with tempfile.TemporaryDirectory() as folder:
        local = loopback_environment(Path(folder, "home"))
        seconds_of(["-m", "rayrbc", *QUICK_START], folder)
        turns = [
            (
                seconds_of(["-m", "rayrbc", *QUICK_START], folder),
                seconds_of(["-c", BARE_RAY], folder, local),
            )
            for _ in range(TURNS)
        ]
    ours, bare = map(statistics.median, zip(*turns, strict=True))
    report("the quick start / starting and ending Ray", ours / bare, detail=f"Ray: {bare:.1f} s")
    report("the quick start, seconds", ours, at_most=8)


def second_solve():
    problem, engine = rayrbc.problems.minimax(), rayrbc.Engine("ray", 2)
    first, *later = (rayrbc.solve(problem, engine=engine).setup_seconds for _ in range(1 + TURNS))
    detail = f"the first: {first:.1f} s"
    report(
        "set-up of a later solve on Ray, seconds",
        statistics.median(later),
        at_most=1,
        detail=detail,
    )


def main():
    whole_command()
    second_solve()


if __name__ == "__main__":
    main()
