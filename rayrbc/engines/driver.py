"""The driver runs a coordinator against its team, in the user's process or in the driver actor."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from rayrbc.core.arrays import Device
from rayrbc.engines.rounds import RUNNERS
from rayrbc.engines.state import State, assign, collect, prefixed, under
from rayrbc.protocol import Coordinator, Measurement, Solution, Team


@dataclass(frozen=True)
class Report:
    """Where the run stands after a call to the driver."""

    iterations: int
    updates: int
    measurement: Measurement | None  # None if the call ended between two reviews
    off_clock: float = 0.0  # seconds of the call that the method did not need
    speeds: list[float] | None = None


class Driver:
    """Runs rounds and reviews. Where it is told to pause has no effect on the iterates."""

    saved = ("iterations", "updates", "until_review")

    def __init__(self, coordinator: Coordinator, team: Team) -> None:
        coordinator.team = team
        self.coordinator, self.team = coordinator, team
        self.runner = RUNNERS[coordinator.setup.mode](coordinator, team)
        self.iterations = self.updates = self.until_review = 0
        self.best: tuple[Measurement, Solution] | None = None

    def begin(self, state: State | None) -> Report:
        """Set up, take over a saved state if there is one, and measure."""
        self.coordinator.begin()
        if state is None:
            self.until_review = self.coordinator.rounds_until_review(0)
        else:
            self._restore(state)
        return self.measure()

    def advance(self, iterations: float, updates: float, seconds: float) -> Report:
        """Run up to the next review, unless one of the totals or the time is reached first."""
        deadline = time.perf_counter() + seconds
        with np.errstate(over="ignore", invalid="ignore"):  # divergence is reported, not warned of
            while self.until_review > 0:
                most = int(min(self.until_review, iterations - self.iterations))
                rounds, made = self.runner.run(
                    self.iterations, most, updates - self.updates, deadline
                )
                self.iterations += rounds
                self.updates += made
                self.until_review -= rounds
                spent = self.iterations >= iterations or self.updates >= updates
                if self.until_review > 0 and (spent or time.perf_counter() > deadline):
                    return Report(self.iterations, self.updates, None)
            measurement = self.coordinator.review()
        self.until_review = self.coordinator.rounds_until_review(self.iterations)
        return replace(self._report(measurement), speeds=self.runner.speeds())

    def measure(self) -> Report:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._report(self.coordinator.measure())

    def _report(self, measurement: Measurement) -> Report:
        lowest = self.best[0].residual if self.best else math.inf
        if self.coordinator.can_diverge and measurement.residual < lowest:
            self.best = measurement, self.coordinator.solution()
        began = time.perf_counter()
        metrics = measurement.metrics | self.coordinator.extras() | self.runner.metrics()
        off_clock = time.perf_counter() - began
        return Report(
            self.iterations, self.updates, replace(measurement, metrics=metrics), off_clock
        )

    def solution(self) -> Solution:
        return self.coordinator.solution()

    def salvage(self) -> tuple[Measurement, Solution]:
        """The best point of a run that diverged, with advice."""
        measurement, best = self.best or (self.coordinator.measure(), self.solution())
        advice = f"The run diverged; its best iterate is kept. {self.coordinator.divergence_advice}"
        return measurement, replace(best, notes=[advice, *best.notes])

    def state(self) -> State:
        """All that the rest of the run depends on, in a form that ignores the number of shards."""
        parts = self.team.ask("export_state")
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return (
            prefixed("driver", collect(self, self.saved, Device()))
            | prefixed("coordinator", collect(self.coordinator, self.coordinator.saved, Device()))
            | prefixed("shards", joined)
        )

    def _restore(self, state: State) -> None:
        parts = self.team.ask("export_state")  # only their lengths matter
        for name, joined in under("shards", state).items():
            ends = np.cumsum([len(part[name]) for part in parts])
            for part, piece in zip(parts, np.split(joined, ends[:-1]), strict=True):
                part[name] = piece
        self.team.ask_each("import_state", {worker: (part,) for worker, part in enumerate(parts)})
        assign(self, under("driver", state), Device())
        assign(self.coordinator, under("coordinator", state), Device())
        self.coordinator.resumed()
