"""Two workers against one on a dense game, and asynchronous updates with one slow worker.

The peer for the speed-up is two independent processes that each multiply their half of the matrix,
against one that multiplies all of it. The slow worker is stopped for 16 ms of every 20.
"""

import threading
import time
from contextlib import contextmanager, suppress

import numpy as np
import psutil
from threadpoolctl import threadpool_limits

import rayrbc
from benchmarks.measure import report, slowest_process
from rayrbc import Engine
from rayrbc.methods import ARCOG
from rayrbc.problems import minimax
from rayrbc.samplings import Nice

DIMENSION = 20_000


def ray_processes(name):
    """This process's own actors of one class."""
    found = []
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if " ".join(child.cmdline()).startswith(f"ray::{name}"):
                found.append(child)
    return found


def multiply(rows, barrier, times):
    matrix, x = np.full((rows, DIMENSION), 0.5), np.ones(DIMENSION)
    laps = []
    with threadpool_limits(1):
        for _ in range(20):
            barrier.wait()
            began = time.perf_counter()
            matrix @ x
            laps.append(time.perf_counter() - began)
    times.put(float(np.median(laps)))


def independent_seconds(count):
    return slowest_process(multiply, count, DIMENSION // count)


def on_workers(count):
    """The median time of a pass, and the largest memory of any actor."""
    sizes = []

    def note_memory(progress):
        sizes.extend(p.memory_info().rss for p in ray_processes("Worker") + ray_processes("Driver"))

    options = {"sampling": "full", "tol": 0, "max_passes": 20, "callback": note_memory}
    problem, engine = minimax(DIMENSION), Engine("ray", count)
    history = rayrbc.solve(problem, ARCOG(adaptive=False), engine=engine, **options).history
    return np.median(np.diff(history["seconds"]) / np.diff(history["passes"])), max(sizes)


def speed_up():
    peer = independent_seconds(1) / independent_seconds(2)
    (one, _), (two, memory) = on_workers(1), on_workers(2)
    detail = f"{one / two:.2f} and {peer:.2f}; {two * 1e3:.0f} ms a pass"
    what = f"speed-up of 2 workers / of 2 processes, dense p = {DIMENSION}"
    report(what, one / two / peer, at_least=0.85, detail=detail)
    report("largest actor's memory / matrix, 2 workers", memory / (8 * DIMENSION**2))


@contextmanager
def one_slow_worker():
    """Yields a callback that begins to hold back one worker once the run has started."""
    done = threading.Event()

    def throttle():
        worker = ray_processes("Worker")[-1]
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


def straggler():
    problem = minimax(8000, floor=-0.7)

    def seconds(**settings):
        with one_slow_worker() as callback:
            engine = Engine("ray", 2, **settings)
            result = rayrbc.solve(
                problem, "rcfa", sampling=Nice(25), engine=engine, callback=callback
            )
        assert result.converged
        return result.seconds

    synchronous, balanced = seconds(), seconds(mode="async")
    detail = f"{synchronous:.1f} s and {balanced:.1f} s"
    report(
        "time to 1e-8 with a slow worker, sync / async",
        synchronous / balanced,
        at_least=2,
        detail=detail,
    )
    report("the same with engine.balance=false", synchronous / seconds(mode="async", balance=False))


def main():
    speed_up()
    straggler()


if __name__ == "__main__":
    main()
