"""Scaling beyond this machine's cores, from shards that run in turn.

    python -m benchmarks.many_shards [WORKLOAD ...] [--size 1] [--repeats 3]

The run is arranged as for so many workers, and goes to the tolerance in this process. Its critical
path is the coordinator's measured time, plus the slowest shard's in each exchange, plus the
measured messages on a stated network. Efficiency is one thread's time with default settings, over
the shards times that path. It assumes that each shard has a core and memory bandwidth of its own.
"""

import statistics
import time
from unittest import mock

import rayrbc
from benchmarks.measure import report
from benchmarks.parallel import arguments
from benchmarks.workloads import WORKLOADS
from rayrbc import Engine
from rayrbc.engines import session
from rayrbc.engines.driver import Driver
from rayrbc.engines.packing import pack
from rayrbc.engines.team import LocalTeam
from rayrbc.run.solver import method_named

# The network: all messages pass through the driver's one port.
BYTES_A_SECOND = 25e9 / 8
ROUND_TRIP_SECONDS = 100e-6
SECONDS_A_MESSAGE = 10e-6  # of the driver's, to pack, send and receive

SCALED = ("game", "laplacian", "clients", "image")


class Stopwatch:
    """What the exchanges of the iterations took here, and what they would take side by side."""

    def __init__(self):
        self.running, self.here, self.side_by_side = False, 0.0, 0.0
        self.bytes = self.exchanges = 0


class TimedTeam(LocalTeam):
    watch: Stopwatch

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.riding = [0.0] * self.size  # the time of calls that would ride on the next exchange

    def ask_each(self, action, arguments, waits=True):
        began, answers, size = time.perf_counter(), [], 0
        for worker, given in arguments.items():
            size += sum(map(len, pack(given)))
            started = time.perf_counter()
            answers += super().ask_each(action, {worker: given})
            self.riding[worker] += time.perf_counter() - started
            size += sum(map(len, pack(answers[-1]))) if waits else 0
        seconds = size / BYTES_A_SECOND
        if waits and arguments:
            seconds += ROUND_TRIP_SECONDS + 2 * len(arguments) * SECONDS_A_MESSAGE
            seconds += max(self.riding[worker] for worker in arguments)
            for worker in arguments:
                self.riding[worker] = 0.0
        if (watch := self.watch).running:
            watch.here += time.perf_counter() - began
            watch.side_by_side += seconds
            watch.bytes, watch.exchanges = watch.bytes + size, watch.exchanges + waits
        return answers

    def tell_each(self, action, arguments):
        self.ask_each(action, arguments, waits=False)


def critical_path(problem, tol, shards):
    """The seconds, the result, and the stopwatch."""
    method = method_named(problem.default_method)
    chosen = method.arrange(problem, shards, 1)
    problem = problem.with_blocks(chosen.blocks) if chosen.blocks else problem
    TimedTeam.watch = watch = Stopwatch()
    advance = Driver.advance

    def timed_advance(driver, stretch):
        watch.running = True
        outcome = advance(driver, stretch)
        watch.running = False
        return outcome

    engine = Engine("local", shards, mode=chosen.mode, threads=1)
    with (
        mock.patch.object(session, "LocalTeam", TimedTeam),
        mock.patch.object(Driver, "advance", timed_advance),
    ):
        result = rayrbc.solve(problem, method, sampling=chosen.sampling, engine=engine, tol=tol)
    assert result.converged
    return result.seconds - watch.here + watch.side_by_side, result, watch


def scale(name, size, repeats):
    make, tol = WORKLOADS[name]
    if (problem := make(size)) is None:
        return
    rayrbc.solve(problem, tol=0, max_seconds=0.1)  # loads the compiled code
    turns = []
    for _ in range(repeats):
        alone = rayrbc.solve(problem, engine=Engine("local", threads=1), tol=tol).seconds
        turns.append((alone, {shards: critical_path(problem, tol, shards) for shards in (8, 64)}))
    for shards, (path, result, watch) in turns[-1][1].items():
        efficiency = statistics.median(alone / shards / paths[shards][0] for alone, paths in turns)
        detail = (
            f"{result.engine}: {turns[-1][0]:.3g} and {path:.3g} s, the coordinator's "
            f"{result.seconds - watch.here:.2g} s; {result.passes:.0f} passes, each with "
            f"{watch.exchanges / result.passes:.2g} exchanges and "
            f"{watch.bytes / result.passes:,.0f} bytes"
        )
        what = f"{name}: predicted efficiency on {shards} shards"
        report(what, efficiency, at_least=0.7 if shards == 8 else None, detail=detail)


def main():
    options = arguments().parse_args()
    for name in options.names or SCALED:
        scale(name, options.size, options.repeats)


if __name__ == "__main__":
    main()
