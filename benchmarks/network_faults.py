"""Sixty seeded runs on three hosts, each with one fault, and a run with an update of two minutes.

The faults are a frozen actor, a partition, a silent host, a lost head, and a slow, lossy link.
A run must end as in `killings`, and never be silent for long. The limits are those that users have.
`python -m benchmarks.network_faults FIRST STOP` takes some of the seeds. It needs root.
"""

import sys
import tempfile
from pathlib import Path

from benchmarks.killings import run_trials
from benchmarks.measure import report
from rayrbc.engines.ray.link import SILENT_SECONDS
from tests.core.killings import FAULTS, trial_on_hosts
from tests.core.test_hosts import slow_run
from tests.hosts import is_possible, running_hosts

LONG_UPDATE = 120  # seconds


def main(first=0, stop=60):
    if not is_possible():
        return print("Skipped: it needs the right to make network namespaces, and iproute2.")
    failed, silences = run_trials(trial_on_hosts, FAULTS, range(first, stop), "met a")
    report("seconds of the longest silence", max(silences, default=0), at_most=30)
    if first == 0:
        with (
            tempfile.TemporaryDirectory() as folder,
            running_hosts() as hosts,
            hosts[0].program() as program,
        ):
            run = program.submit(slow_run, Path(folder), LONG_UPDATE, silent=SILENT_SECONDS)
            report("losses seen in an update of two minutes", len(run.result().notes), at_most=0)
    if failed:
        sys.exit(1)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
