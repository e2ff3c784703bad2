"""Asynchronous updates against synchronous rounds, on two workers.

First they sleep for the times of `engine.delays`, to check what `engine=simulated` predicts from
those. Then they compute, with none slowed and with one stopped for 16 ms of every 20. There the
modes take turns, and the figures are medians.
"""

import statistics
import threading
import time
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import psutil

import rayrbc
from benchmarks.measure import report
from rayrbc import Engine
from rayrbc.core.result import Watcher
from rayrbc.engines.delays import Delays
from rayrbc.methods import RCFA
from rayrbc.problems import minimax
from rayrbc.samplings import Nice

TURNS = 3
NAP = 0.04  # seconds; long beside a message
LAWS = {
    "equal times": NAP,
    "one worker three times slower": [NAP / 2, 3 * NAP / 2],
    "exponential times": {"law": "exponential", "mean": NAP},
    "Pareto times": {"law": "pareto", "mean": NAP},
}


@dataclass(frozen=True, kw_only=True)
class Sleeping(RCFA):
    """Each worker has one block, and takes the times that its simulated twin would draw."""

    delays: Any

    def init_block(self, batch, own, x):
        super().init_block(batch, own, x)
        own._updates = 0

    def update(self, batch, own, message):
        time.sleep(Delays.of(self.delays).seconds(0, batch.owned.start, own._updates))
        own._updates += 1
        return super().update(batch, own, message)


def against_the_simulation():
    problem, options = minimax(40, blocks=2), {"sampling": "full", "tol": 1e-8}
    for name, delays in LAWS.items():
        ratios, times = [], []
        for method, settings in (
            (Sleeping(delays=delays, anderson=False), {"name": "ray", "balance": False}),
            (RCFA(anderson=False), {"name": "simulated", "delays": delays}),
        ):
            waiting, free = (
                rayrbc.solve(
                    problem, method, engine=Engine(workers=2, mode=mode, **settings), **options
                )
                for mode in ("sync", "async")
            )
            assert waiting.converged
            assert free.converged
            ratios.append(waiting.seconds / free.seconds)
            times.append(f"{waiting.seconds:.2f} / {free.seconds:.2f} s")
        detail = "real {}, simulated {}".format(*times)
        error = abs(ratios[0] / ratios[1] - 1)
        report(f"sync / async, real off simulated, {name}", error, at_most=0.2, detail=detail)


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
    against_the_simulation()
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
