"""Rounds that go on while some workers are absent, as when a site is lost.

A coordinator is set up by questions to all shards, so an absent one's answers are repeated from
the last set-up. Its blocks are left out of the rounds, and so keep the state of the checkpoint.
That is the state of a run in which they were not sampled, and any workers can take it over.
"""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Device
from rayrbc.engines.driver import Driver, Stretch
from rayrbc.engines.packing import pack
from rayrbc.engines.remote import RemoteTeam, Transcript
from rayrbc.engines.state import State
from rayrbc.engines.team import ShardHost
from rayrbc.protocol import Action, Shard


class AllAreNeeded(Exception):
    """The method has turned to an absent worker, so the run has to wait for it."""


class Counts(NamedTuple):
    iterations: int
    updates: int


class Absent(Shard):
    """Stands in the list of shards for one that no worker can load."""

    def __init__(self, transcript: Transcript) -> None:
        self.answers = deque(transcript)
        self.state: State = {}

    def expect(self, action: Action, value: Any) -> None:
        self.answers.append((action.__name__, pack((value, 0.0))))

    def hear(self, action: Action, arguments: tuple[Any, ...]) -> None:
        if action is ShardHost.import_state:
            [self.state] = arguments
            self.expect(action, None)
        if not self.answers or self.answers[0][0] != action.__name__:
            raise AllAreNeeded


class PartialTeam(RemoteTeam):
    """A team of the full size, made of the workers that are present and those that are not."""

    def __init__(self, present: RemoteTeam, absent: Mapping[int, Absent], device: Device) -> None:
        super().__init__(present.size + len(absent), device)
        self.present, self.absent, self.packs_whole = present, absent, present.packs_whole
        self.numbers = [worker for worker in range(self.size) if worker not in absent]
        self.is_set_up = False  # until then, what a shard is told follows from the checkpoint

    def clock(self) -> float:
        return self.present.clock()

    def tell_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        changes_state = self.is_set_up and action is not ShardHost.compute_into
        if changes_state and arguments.keys() & self.absent.keys():
            raise AllAreNeeded
        super().tell_each(action, {at: one for at, one in arguments.items() if at in self.numbers})

    def send(self, worker: int, action: Action, *arguments: Any) -> None:
        if worker in self.absent:
            self.absent[worker].hear(action, arguments)
        else:
            super().send(worker, action, *arguments)

    def _post(self, worker: int, frames: list[Any]) -> None:
        self.present._post(self.numbers.index(worker), frames)

    def _fetch(self, worker: int) -> list[Any]:
        if worker in self.absent:
            return self.absent[worker].answers.popleft()[1]
        return self.present._fetch(self.numbers.index(worker))

    def _first_to_answer(self) -> int:
        return self.numbers[self.present._first_to_answer()]


def start_transcripts(driver: Driver) -> None:
    if isinstance(driver.team, RemoteTeam):
        driver.team.transcripts = [[] for _ in range(driver.team.size)]


def end_transcripts(driver: Driver) -> list[Transcript]:
    """With what `Driver.restore` will ask."""
    if not isinstance(team := driver.team, RemoteTeam):
        return []
    team.ask(ShardHost.saved_lengths)
    transcripts, team.transcripts = team.transcripts, []
    return transcripts


def advance(driver: Driver, stretch: Stretch) -> Counts:
    """Rounds as they are drawn, less the absent blocks."""
    team, coordinator = _team_of(driver), driver.coordinator
    team.is_set_up, deadline = True, team.clock() + stretch.seconds
    shares = [coordinator.setup.owned[worker] for worker in team.numbers]
    takes_turns = coordinator.setup.mode == "async"  # where a round is one worker's
    while driver.iterations < stretch.iterations and driver.updates < stretch.updates:
        drawn = coordinator.draw(driver.iterations, 1)
        parts = [drawn.within(share).blocks for share in shares]
        driver.run_without_a_site([*filter(len, parts)] if takes_turns else [np.concatenate(parts)])
        if team.clock() > deadline:
            break
    return counts(driver)


def counts(driver: Driver) -> Counts:
    return Counts(driver.iterations, driver.updates)


def state(driver: Driver) -> State:
    """`Driver.state`, in which each absent shard has the part that it was last given."""
    for shard in _team_of(driver).absent.values():
        shard.expect(ShardHost.fetch, shard.state)
    return driver.state()


def _team_of(driver: Driver) -> PartialTeam:
    assert isinstance(driver.team, PartialTeam)
    return driver.team
