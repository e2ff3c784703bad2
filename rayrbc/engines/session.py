"""What the loop needs of an engine, and the local engine."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from rayrbc.engines.driver import Driver
from rayrbc.engines.settings import Cores
from rayrbc.engines.team import LocalTeam
from rayrbc.protocol import Coordinator, Shard


class Session(ABC):
    """The processes of one run."""

    workers: int
    most_workers: int  # that the run could use
    shares: list[range] | None = None  # each worker's blocks, where their files decide them
    absent: Mapping[int, str] = {}  # the workers that `recover` has left out, with their sites
    is_remote = False  # if so, processes may be lost, and calls to the driver are dear
    slowdown = 1  # the most seconds that may really pass while `clock` counts one
    # Called during a wait, with whether a peer is silent. It ends the wait by raising.
    on_wait: Callable[[bool], None] = staticmethod(lambda is_fault: None)

    def clock(self) -> float:
        return time.perf_counter()

    @property
    @abstractmethod
    def description(self) -> str:
        """The engine in words."""

    @abstractmethod
    def load(self, coordinator: Coordinator, shards: list[Shard]) -> None:
        """Put a new driver and new shards in place. Those of absent workers are `Absent`."""

    @abstractmethod
    def call(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method of `Driver` on this run's driver."""

    def recover(self) -> None:  # noqa: B027
        """Get ready for `load`, after a process was lost or a node joined. `workers` may change."""

    def recover_in_part(self) -> None:
        """The same, but the workers of a lost site become `absent`, and are not waited for."""
        self.recover()

    def has_news_of_a_site(self) -> bool:
        """Whether an absent worker's site may be back, or the time to wait for it is up."""
        return False

    def can_grow(self) -> bool:
        """Whether `recover` would find room for more workers."""
        return False

    def close(self) -> None:  # noqa: B027
        """End the run's processes."""


class LocalSession(Session):
    """Everything in this process, by plain calls."""

    def __init__(self, cores: Cores) -> None:
        self.workers, self.threads = cores.workers, cores.threads

    @property
    def description(self) -> str:
        shards = f", in {self.workers} shards" if self.workers > 1 else ""
        return f"local{shards}" + (f", on {self.threads} threads" if self.threads > 1 else "")

    def load(self, coordinator: Coordinator, shards: list[Shard]) -> None:
        self.driver = Driver(
            coordinator, LocalTeam(shards, coordinator.setup.device, coordinator.setup.threads)
        )

    def call(self, action: Callable[..., Any], *arguments: Any) -> Any:
        return action(self.driver, *arguments)

    def close(self) -> None:
        """These and their views refer to each other, and would keep the data until a collection."""
        if driver := vars(self).pop("driver", None):
            for held in (driver.coordinator, *(host.shard for host in driver.team.hosts)):
                vars(held).clear()
