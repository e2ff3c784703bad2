"""The driver runs a coordinator against its team, in the user's process or in the driver actor."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Device, Indices
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import metered
from rayrbc.engines.asynchronous import Asynchronous
from rayrbc.engines.rounds import AllBlocks, Runner, Sweeps, Synchronous
from rayrbc.engines.state import State, assign, collect, prefixed, state_of, under
from rayrbc.engines.team import MeteredTeam, ShardHost
from rayrbc.engines.usage import Usage
from rayrbc.engines.verdicts import Verdicts
from rayrbc.linalg.sharded import each, gather_at_first
from rayrbc.protocol import Answer, Coordinator, Iteration, Measurement, Shard, Solution

RUNNERS: dict[str, type[Runner]] = {"sync": Synchronous, "sweeps": Sweeps, "async": Asynchronous}


@dataclass(frozen=True)
class Report:
    """Where the run stands."""

    iterations: int
    updates: int
    work: float  # in passes
    measurement: Measurement | None  # None between two reviews
    seconds: float = 0.0  # since the call to the driver began
    off_clock: float = 0.0  # the part of them that the method did not need
    speeds: list[float] | None = None
    drawn_seconds: float | None = None  # of the whole run, under `engine.delays`

    def run_seconds(self, measured: float) -> float:
        return measured if self.drawn_seconds is None else self.drawn_seconds


@dataclass(frozen=True)
class Stretch:
    """How far a call to the driver may run."""

    iterations: float  # in all
    updates: float  # in all
    seconds: float
    ends_at: Callable[[Measurement], object] | None  # which reviews end it; None for the first
    spent: float = 0.0  # the run's seconds so far
    budget: float = math.inf  # and in all


def usual_runner(coordinator: Coordinator, team: MeteredTeam) -> Runner:
    kind = AllBlocks if isinstance(coordinator, Iteration) else RUNNERS[coordinator.setup.mode]
    return kind(coordinator, team)


class Driver:
    """Runs rounds and reviews. Where it is told to pause has no effect on the iterates."""

    saved = keys(
        "iterations",
        "updates",
        "until_review",
        "rounds_without_a_site",
        work="coordinator.meter.updates",
    )

    def __init__(
        self,
        coordinator: Coordinator,
        team: MeteredTeam,
        runner_of: Callable[[Coordinator, Any], Runner] = usual_runner,
    ) -> None:
        coordinator.team = team
        self.coordinator, self.team = coordinator, team
        self.runner_of, self.runner = runner_of, runner_of(coordinator, team)
        self.verdicts = Verdicts(coordinator)
        self.iterations = self.updates = self.until_review = self.rounds_without_a_site = 0
        self.standing: tuple[float | None, ...] = ()  # at the last measurement
        self._off_clock, self._has_moved_on = 0.0, False  # from the point that was reviewed

    def copies(self) -> list[Any]:
        """Of the blocks' files, as the workers have read them."""
        return [copy for own in self.team.ask(Shard.copies) for copy in own]

    def begin(self) -> None:
        self.coordinator.begin()
        self.until_review = self.coordinator.rounds_until_review(0)

    def vary(self, change: Callable[[Any], Answer]) -> Answer:
        """Change the coordinator's problem, and begin a new run from the point that it holds."""
        self.coordinator.meter.updates = 0.0
        with np.errstate(over="ignore", invalid="ignore"), metered(self.coordinator.meter):
            answer = change(self.coordinator)
        self.runner = self.runner_of(self.coordinator, self.team)
        self.verdicts, self.iterations, self.updates = Verdicts(self.coordinator), 0, 0
        self.until_review = self.coordinator.rounds_until_review(0)
        return answer

    def advance(self, stretch: Stretch) -> tuple[list[Report], Usage]:
        """A report for each review, and one more if the stretch ends between two."""
        began, first, self._off_clock = self.team.clock(), self.iterations, 0.0
        self.team.usage, self.runner.seconds_left = Usage(), stretch.seconds
        self.runner.set_clock(stretch.spent, stretch.budget)
        reports: list[Report] = []
        with np.errstate(over="ignore", invalid="ignore"):  # divergence is reported, not warned of
            while not reports or self._runs_on(stretch, reports[-1]):
                report = self._next_report(stretch, began + stretch.seconds)
                seconds = stretch.seconds - self.runner.look_at_the_clock(began + stretch.seconds)
                report = replace(report, seconds=seconds, off_clock=self._off_clock)
                reports.append(replace(report, drawn_seconds=self.runner.now))
            if self._has_moved_on:
                self.runner.settle()
                seconds = self.team.clock() - began
                reports.append(replace(reports[-1], measurement=None, seconds=seconds))
        usage = self.team.usage_of_all()
        if self.runner.now is None:  # or this process's times say nothing about the workers
            usage.rounds, usage.seconds = self.iterations - first, seconds - self._off_clock
        self.team.usage = Usage()
        return reports, usage

    def _runs_on(self, stretch: Stretch, report: Report) -> bool:
        if not (report.measurement and stretch.ends_at) or report.speeds:
            return False
        over = report.seconds > stretch.seconds or self._has_spent(stretch)
        return not (over or stretch.ends_at(report.measurement))

    def _next_report(self, stretch: Stretch, deadline: float) -> Report:
        while self.until_review > 0:
            most = int(min(self.until_review, stretch.iterations - self.iterations))
            with metered(self.coordinator.meter if self.coordinator.meters_its_rounds else None):
                rounds, made = self.runner.run(
                    self.iterations, most, stretch.updates - self.updates, deadline
                )
            self._count(rounds, made)
            self.until_review -= rounds
            if self.until_review <= 0 and not self.runner.grant_a_review():
                self.until_review = 1
            if self.until_review > 0 and (
                self._has_spent(stretch) or self.runner.look_at_the_clock(deadline) < 0
            ):
                self.runner.pause()
                self._has_moved_on = False
                return self._standing(None)
        return self._review(stretch)

    def _review(self, stretch: Stretch) -> Report:
        """Updates may go on beside it, but a run ends only at the point that was measured."""
        coordinator, runner = self.coordinator, self.runner
        if not coordinator.reviews_beside_updates:
            runner.settle()
        elif stretch.ends_at:
            runner.allow(stretch.iterations - self.iterations, stretch.updates - self.updates)
        else:
            runner.pause()
        is_beside = not runner.is_settled
        with metered(coordinator.meter):
            found = coordinator.review()
        is_beside |= runner.ridden > 0
        if is_beside and stretch.ends_at and stretch.ends_at(found):
            runner.settle()
            found = replace(coordinator.measure(), verdict=found.verdict, advice=found.advice)
            is_beside = False
        self.until_review = coordinator.rounds_until_review(self.iterations) - runner.ridden
        measurement = self._report(found, self.iterations).measurement
        self._count(*runner.made())
        self._has_moved_on = is_beside
        return self._standing(measurement, runner.speeds())

    def run_without_a_site(self, parts: list[Indices]) -> None:
        """One round, in these parts. A review would need the site, so it comes no nearer."""
        with metered(self.coordinator.meter), np.errstate(over="ignore", invalid="ignore"):
            for blocks in parts:
                self.coordinator.run_round(blocks)
        self._count(1, sum(map(len, parts)))
        self.rounds_without_a_site += 1

    def _count(self, rounds: int, updates: int) -> None:
        self.iterations, self.updates = self.iterations + rounds, self.updates + updates
        self.coordinator.meter.updates += self.coordinator.work_of(rounds, updates)

    def _standing(self, measurement: Measurement | None, speeds: Any = None) -> Report:
        counts = self.iterations, self.updates, self.coordinator.meter.passes
        return Report(*counts, measurement, speeds=speeds)

    def _has_spent(self, stretch: Stretch) -> bool:
        counted_out = self.iterations >= stretch.iterations or self.updates >= stretch.updates
        return counted_out or self.runner.is_out_of_time

    def measure(self) -> Report:
        with np.errstate(over="ignore", invalid="ignore"):
            return self._report(self.coordinator.measure())

    def _report(self, measurement: Measurement, review_at: int | None = None) -> Report:
        measurement = self.verdicts.checked(measurement, review_at)
        self.standing = self.updates, measurement.residual, measurement.objective
        began = self.team.clock()
        metrics = measurement.metrics | self.coordinator.extras() | self.runner.metrics()
        if self.rounds_without_a_site:
            metrics["rounds_without_a_site"] = self.rounds_without_a_site
        self._off_clock += self.team.clock() - began
        return self._standing(replace(measurement, metrics=metrics))

    def solution(self) -> Solution:
        return self.coordinator.solution()

    def conclude(self, status: str, last: Measurement) -> tuple[Measurement, Solution]:
        """What a run that ends in this way hands back."""
        with np.errstate(all="ignore"):
            return self.verdicts.conclusion(status, last)

    def state(self) -> State:
        """All that the rest of the run depends on, in a form that ignores the number of shards.

        Of several copies of the driver, only the first gets all of it.
        """
        parts = gather_at_first(each(state_of, self.team.shards))
        joined = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return (
            self._own_state() | prefixed("shards", joined) | prefixed("runner", self.runner.state())
        )

    def _own_state(self) -> State:
        own = collect(self, self.saved, Device())
        shared = collect(self.coordinator, self.coordinator.saved, self.team.communicator.device)
        return prefixed("driver", own) | prefixed("coordinator", shared)

    def restore(self, state: State) -> None:
        """Take over a saved state, after `begin`."""
        self.coordinator.resuming(under("coordinator", state))
        lengths = self.team.ask(ShardHost.saved_lengths)
        needed = [*self._own_state(), *(f"shards/{key}" for key in lengths[0])]
        if missing := [key for key in needed if key not in state]:
            raise InputError(f"The checkpoint lacks {', '.join(missing)}, so it cannot be resumed.")
        parts: list[State] = [{} for _ in lengths]
        for key in lengths[0]:
            joined, (*ends, total) = state[f"shards/{key}"], np.cumsum([n[key] for n in lengths])
            if len(joined) != total:
                raise InputError(f"The checkpoint's {key} has {len(joined)} entries, not {total}.")
            for part, piece in zip(parts, np.split(joined, ends), strict=True):
                part[key] = piece
        self.team.ask_each(ShardHost.import_state, {at: (part,) for at, part in enumerate(parts)})
        assign(self, self.saved, under("driver", state), Device())
        device = self.team.communicator.device
        assign(self.coordinator, self.coordinator.saved, under("coordinator", state), device)
        self.coordinator.resumed()
        self.runner.restore(under("runner", state), self.iterations)
