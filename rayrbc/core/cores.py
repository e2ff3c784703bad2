"""How many cores this process may use."""

import functools
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
CONTROL_GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cpus() -> int:
    """The CPUs that this process may run on, within a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, math.floor(min(allowed or 1, _least_quota(CONTROL_GROUPS, OWN_GROUPS))))


def threads_by_variables() -> float:
    """The lowest limit that the usual environment variables set; infinity without one."""
    values = (os.environ.get(name, "").partition(",")[0].strip() for name in THREAD_VARIABLES)
    return min(
        (int(value) for value in values if value.isdecimal() and int(value)), default=math.inf
    )


@functools.cache
def _least_quota(groups: Path, own: Path) -> float:
    """Read once, since the files take as long as a tenth of a small solve."""
    return min(_quotas(groups, own), default=math.inf)


def _quotas(groups: Path, own: Path) -> Iterator[float]:
    """Those of this process's control groups and of their parents, in either version."""
    with suppress(OSError, ValueError):
        for line in own.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                group = Path(name.lstrip("/"))
                for folder in (group, *group.parents):
                    yield _quota(groups / controllers / folder, unified=not controllers)


def _quota(folder: Path, unified: bool) -> float:
    names = ("cpu.max",) if unified else ("cpu.cfs_quota_us", "cpu.cfs_period_us")
    try:
        quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
    except (OSError, ValueError):  # the last: "max"
        return math.inf
    return quota / period if quota > 0 else math.inf
