"""Asynchronous updates against synchronous rounds, with one slow worker and with none.

The slow worker is stopped for 16 ms of every 20. The modes take turns; figures are medians.
"""

import statistics
import threading
import time
from contextlib import contextmanager, nullcontext, suppress

import psutil

import rayrbc
from benchmarks.measure import report
from rayrbc import Engine
from rayrbc.core.result import Watcher
from rayrbc.problems import minimax
from rayrbc.samplings import Nice

TURNS = 3


def ray_processes(name):
    """This process's own actors of one class."""
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if " ".join(child.cmdline()).startswith(f"ray::{name}"):
                found.append(child)
    return found


@contextmanager
def one_slow_worker():
    """Yields a callback that begins to hold back one worker once the run has started."""
    done = threading.Event()

    def throttle():
        worker = ray_processes("Worker.serve")[-1]
        with suppress(psutil.NoSuchProcess):
            while not done.wait(0.004):
                worker.suspend()
                time.sleep(0.016)
                worker.resume()

    thread = threading.Thread(target=throttle)
    try:
        yield lambda progress: None if thread.ident else thread.start()
    finally:
        done.set()
        if thread.ident:
            thread.join()


def seconds(problem, mode, slowed):
    with one_slow_worker() if slowed else nullcontext() as callback:
        options = {"sampling": Nice(25), "callback": callback and Watcher(callback)}
        result = rayrbc.solve(problem, "rcfa", engine=Engine("ray", 2, mode=mode), **options)
    assert result.converged
    return result.seconds


def main():
    problem = minimax(8000, floor=-0.7)
    for slowed, what, aim in (
        (True, "one worker slowed fivefold", 2),
        (False, "none slowed", 0.87),
    ):
        turns = [
            [seconds(problem, mode, slowed) for mode in ("sync", "async")] for _ in range(TURNS)
        ]
        ratio = statistics.median(waiting / free for waiting, free in turns)
        detail = "{:.1f} and {:.1f} s".format(*map(statistics.median, zip(*turns, strict=True)))
        report(f"time to 1e-8, sync / async, {what}", ratio, at_least=aim, detail=detail)


if __name__ == "__main__":
    main()
