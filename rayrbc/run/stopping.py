"""When a run ends: its limits, and interrupts."""

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from rayrbc.core.errors import InputError, check_count, check_positive
from rayrbc.core.result import Status
from rayrbc.protocol import Measurement

DIVERGED_GROWTH = 1e8  # of the residual, over its first value


@dataclass(frozen=True)
class Limits:
    """The tolerance and the budgets; infinity stands for no budget."""

    tol: float
    passes: float
    iterations: float
    seconds: float

    @classmethod
    def of(
        cls, tol: float, passes: float | None, iterations: int | None, seconds: float | None
    ) -> "Limits":
        check_positive("stop.tol", tol, or_zero=True)
        if isinstance(iterations, float) and iterations.is_integer():
            iterations = int(iterations)  # as typed in 1e6
        if iterations is not None:
            check_count("stop.max_iterations", iterations, least=0)
        for name, budget in (("stop.max_passes", passes), ("stop.max_seconds", seconds)):
            if budget not in (None, math.inf):
                check_positive(name, budget, or_zero=True)
        return cls(tol, *(math.inf if b is None else b for b in (passes, iterations, seconds)))

    def verdict(self, measurement: Measurement, first_residual: float) -> Status | None:
        """The status that this measurement ends the run with, if any."""
        if measurement.verdict:
            return measurement.verdict
        if not measurement.residual <= DIVERGED_GROWTH * max(first_residual, 1.0):
            return "diverged"
        return "converged" if 0 < self.tol >= measurement.residual else None

    def spent(self, iterations: int, passes: float, seconds: float) -> Status | None:
        if iterations >= self.iterations:
            return "max_iterations"
        if passes >= self.passes:
            return "max_passes"
        return "max_seconds" if seconds >= self.seconds else None


def check_start(measurement: Measurement) -> None:
    if not math.isfinite(measurement.residual) and not measurement.verdict:
        raise InputError(f"The residual at the starting point is {measurement.residual}.")


@contextmanager
def interrupts_noted() -> Iterator[threading.Event]:
    """Inside, Ctrl-C and SIGTERM set the event, and only a second one raises."""
    noted = threading.Event()

    def note(number: int, frame: object) -> None:
        if noted.is_set():
            raise KeyboardInterrupt
        noted.set()

    on_main = threading.current_thread() is threading.main_thread()
    before = {n: signal.signal(n, note) for n in (signal.SIGINT, signal.SIGTERM) if on_main}
    try:
        yield noted
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
