"""A hundred seeded runs, in each of which a worker, the driver, a node or the command is killed.

A synchronous run must end at the undisturbed iterate, any other must converge, and no process may
be left. Then a SIGTERM goes to the whole process group of a command, and of a program that has
started Ray itself, whose own exit then takes some seconds more.
`python -m benchmarks.killings FIRST STOP` takes some of the seeds.
"""

import logging
import sys
import tempfile
import traceback
from collections import Counter
from pathlib import Path

from benchmarks.measure import report
from tests.core.killings import seconds_to_end_a_group, trial
from tests.core.processes import no_actor_is_left

VICTIMS = 4 * ["Worker", "DriverHost"] + ["node", "command"]
ENDLESS = "problem=minimax engine=ray engine.workers=2 stop.tol=0 stop.max_passes=1e9"
COMMAND = ["-m", "rayrbc", *ENDLESS.split(), "checkpoint.every_seconds=0"]
WITH_ITS_OWN_RAY = """
import os, pathlib, sys
folder = sys.argv[1].removeprefix("output=")
from rayrbc.engines.ray.cluster import internals, loopback_environment
os.environ.update(loopback_environment(pathlib.Path(folder, "home")))
internals.keep_on_loopback()
import ray, rayrbc
ray.init(address="local", include_dashboard=False, logging_level="ERROR")
try:
    rayrbc.solve(rayrbc.problems.minimax(), engine=rayrbc.Engine("ray", 2), tol=0, max_passes=1e9,
                 checkpoint=folder, checkpoint_every=0)
finally:
    pathlib.Path(folder, "ended").touch()
"""


def run_trials(make, kinds, seeds, suffered):
    """Report the runs that went wrong by kind. Returns their number, and what the others gave."""
    logging.getLogger("rayrbc").setLevel(logging.ERROR)
    tried, failed, figures = Counter(), Counter(), []
    for seed in seeds:
        tried[kind := kinds[seed % len(kinds)]] += 1
        with tempfile.TemporaryDirectory() as folder:
            try:
                figures.append(make(kind, seed, Path(folder)))
            except Exception:
                failed[kind] += 1
                print(f"seed {seed}, {kind}: {traceback.format_exc()}", flush=True)
    for kind, count in tried.items():
        report(f"runs that went wrong, of {count} that {suffered} {kind}", failed[kind], at_most=0)
    return failed.total(), figures


def main(first=0, stop=100):
    failed, _ = run_trials(trial, VICTIMS, range(first, stop), "lost a")
    report("actors left", not no_actor_is_left(), at_most=0)
    for name, program in ("the command", COMMAND), ("a program", ["-c", WITH_ITS_OWN_RAY]):
        with tempfile.TemporaryDirectory() as folder:
            store = [f"tracking.uri=sqlite:///{folder}/mlflow.db"] * (program is COMMAND)
            seconds = seconds_to_end_a_group([*program, *store], Path(folder, "run"))
        report(
            f"seconds from a SIGTERM to the group of {name} to its run's end", seconds, at_most=10
        )
    if failed:
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
