"""The one policy by which compiled code and BLAS share a process's cores.

Idle threads of either kind spin for a while, so they would slow each other down. A run lets BLAS
have its threads until compiled code first takes them. BLAS would also share out small
factorisations, which then wait at many barriers: on a busy machine, a time slice for each.
"""

import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import copy_context
from typing import Any

from threadpoolctl import ThreadpoolController

from rayrbc.core.cores import threads_by_variables, usable_cpus

WORK_FOR_A_THREAD = 25_000  # multiply-adds, which take some times as long as a barrier
WORK_FOR_BLAS = 1e8  # multiply-adds of a product of matrices or a factorisation, for any threads
SERIAL = ("disabled", "sequential")  # as OpenBLAS and MKL name their builds without threads


def parts_for(work: float, threads: int) -> int:
    """Into how many parts this many multiply-adds are worth cutting."""
    return max(1, min(threads, int(work // WORK_FOR_A_THREAD)))


def default_threads() -> int:
    """The usable cores, within the usual variables and any limit set through threadpoolctl."""
    pools = [pool.num_threads or 1 for pool in _pools().lib_controllers]
    return int(min(usable_cpus(), threads_by_variables(), *pools))


class _Cores:
    """What the runs of this process do with its cores."""

    def __init__(self, usable: bool = True) -> None:
        self.usable = usable  # by compiled code
        self.taken = threading.Lock()  # by one compiled call at a time; the others run serially
        self.changing = threading.Lock()
        self.runs = 0
        self.original: Any = None  # restores the limits from before the first run
        self.blas_limit: int | None = None

    def limit_blas(self, threads: int) -> None:
        with self.changing:
            if self.runs and threads != self.blas_limit:
                limiter = _pools().limit(limits=threads, user_api="blas")
                self.original, self.blas_limit = self.original or limiter, threads

    def count_run(self, change: int) -> None:
        with self.changing:
            self.runs += change
            if not self.runs and self.original:
                self.original.restore_original_limits()
                self.original = self.blas_limit = None


_cores = _Cores()


@contextmanager
def threads_of_a_run(threads: int | None) -> Iterator[None]:
    """Inside, BLAS has this many threads, or with None those that it had."""
    cores = _cores
    cores.count_run(1)
    try:
        if threads:
            cores.limit_blas(threads)
        yield
    finally:
        cores.count_run(-1)


@contextmanager
def blas_on(threads: int) -> Iterator[None]:
    """Lend the run's threads to BLAS, for a large factorisation or product."""
    before = _cores.blas_limit
    if before:
        _cores.limit_blas(threads)
    try:
        yield
    finally:
        if before:
            _cores.limit_blas(before)


def blas_for(work: float) -> AbstractContextManager[None]:
    """Keep BLAS on one thread for a factorisation or product of so few multiply-adds."""
    return nullcontext() if work > WORK_FOR_BLAS else blas_on(1)


def run_on_threads(
    threads: int, shared: Callable[..., Any], alone: Callable[..., Any], arguments: tuple[Any, ...]
) -> Any:
    """Call `shared` on Numba's threads if they are free and safe to use, and else `alone`."""
    import numba

    cores = _cores
    threads = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    if threads < 2 or not cores.usable or not cores.taken.acquire(blocking=False):
        return alone(*arguments)
    try:
        cores.limit_blas(1)
        if (before := numba.get_num_threads()) == threads:
            return shared(*arguments)
        numba.set_num_threads(threads)
        try:
            return shared(*arguments)
        finally:
            numba.set_num_threads(before)
    finally:
        cores.taken.release()


def map_on_threads(threads: int, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """For work that releases the interpreter's lock. Unlike Numba's, these threads do not spin."""
    cores, threads = _cores, min(threads, len(items))
    if threads < 2 or not cores.taken.acquire(blocking=False):
        return list(map(function, items))
    try:
        with (
            _pools().limit(limits=1, user_api="blas"),
            blas_on(1),  # or a run's calls of `blas_for` would give the threads back
            ThreadPoolExecutor(threads) as pool,
        ):
            # NumPy keeps its handling of overflow in the context.
            calls = [pool.submit(copy_context().run, function, item) for item in items]
            return [call.result() for call in calls]
    finally:
        cores.taken.release()


@functools.cache
def _pools() -> ThreadpoolController:
    """Without libraries that are built for one thread, such as the BLAS that comes with SCS."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be found too)

    every = ThreadpoolController()
    pools = [one for one in every.info() if one.get("threading_layer") not in SERIAL]
    return every.select(filepath=[one["filepath"] for one in pools])


def _after_fork() -> None:
    """GNU OpenMP's threads do not survive a fork, and Numba ends a child that uses them."""
    global _cores
    try:
        started = "numba" in sys.modules and bool(sys.modules["numba"].threading_layer())
    except ValueError:
        started = False
    _cores = _Cores(usable=not started)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
