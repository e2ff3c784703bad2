"""The protocol that every method is written against, and that every engine runs.

A coordinator holds a small shared quantity. Shards own consecutive blocks. In a round the
coordinator announces a message, the owners of the sampled blocks update them and reply, and the
coordinator absorbs the replies.

Messages and replies hold host arrays. The receiver must not change them, and must copy what it
keeps: in one process they are shared, and through Ray they are read-only.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from numpy.typing import NDArray

from rayrbc.core.arrays import Device, Indices, Vector
from rayrbc.core.blocks import shares
from rayrbc.core.result import Result
from rayrbc.samplings.distributions import Sampling, Uniform
from rayrbc.samplings.rounds import Rounds
from rayrbc.samplings.stream import Sampler


@dataclass(frozen=True)
class Setup:
    """What a method is told about the run before it splits the problem."""

    sampler: Sampler
    owned: list[range]  # the blocks of each shard
    mode: str  # sync, sweeps or async
    staleness: int  # async: most replies absorbed between a message and its reply; else 0
    device: Device
    tol: float
    start: Mapping[str, Vector]  # a warm start, keyed like a solution; empty if there is none


@dataclass(frozen=True)
class Measurement:
    """How good the point is that `Coordinator.solution` would return now."""

    residual: float  # relative; the run has converged when it is at most the tolerance
    objective: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)  # more columns for the history
    verdict: Literal["diverged", "infeasible"] | None = None  # ends the run


@dataclass(frozen=True)
class Solution:
    """What a run hands back."""

    arrays: dict[str, NDArray[Any]]  # `x` in the user's variables, and any others
    summary: dict[str, float | str | bool] = field(default_factory=dict)  # for result.json
    notes: list[str] = field(default_factory=list)  # sentences that the user should read


class Reply(NamedTuple):
    """One shard's answer in a round."""

    worker: int
    blocks: Indices
    value: Any
    staleness: int = 0


class Team(ABC):
    """A coordinator's handle on its shards. An action is the name of a method of the shard."""

    size: int

    @abstractmethod
    def ask_each(self, action: str, arguments: Mapping[int, tuple[Any, ...]]) -> list[Any]:
        """Call the given shards side by side, and return their answers in the same order."""

    def ask(self, action: str, *arguments: Any) -> list[Any]:
        """Make the same call on every shard, and return the answers in block order."""
        return self.ask_each(action, dict.fromkeys(range(self.size), arguments))

    @abstractmethod
    def send(self, worker: int, action: str, *arguments: Any) -> None:
        """Start a call without waiting for it. A shard has at most one such call open."""

    @abstractmethod
    def receive(self, worker: int | None = None) -> tuple[int, Any]:
        """Wait for the open call of `worker`, or for the first to end; return who and what."""


class Shard(ABC):
    """The owner of some blocks. It is pickled to its worker, so it holds only its own data.

    `saved` names the attributes that a checkpoint keeps: arrays whose first axis runs over the
    shard's blocks or coordinates with a fixed length, so that joined across shards they do not
    depend on the number of workers. They come back on the device that they were on.
    """

    saved: tuple[str, ...] = ()
    device = Device()

    def load(self) -> None:  # noqa: B027
        """Runs once in the worker, after `device` is set: read, generate and `put` the data."""

    @abstractmethod
    def update(self, message: Any, blocks: Indices) -> Any:
        """Update the given blocks (global numbers, sorted, all owned here) and reply."""


class Coordinator(ABC):
    """The holder of the shared quantity. It is pickled to the driver, so it holds no shard's data.

    `saved` names the attributes that a checkpoint keeps: host arrays, numbers or booleans, with
    dots for nested ones. With the shards' they must fix the rest of the run. To resume, the engine
    calls `begin`, sets these attributes, and calls `resumed`.
    """

    saved: tuple[str, ...] = ()
    team: Team  # set by the engine before `begin`
    can_diverge = True  # if so, the engine fetches each best solution, to hand back on divergence
    divergence_advice = "Try a smaller step, or leave it automatic."

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.sampler = setup.sampler

    def begin(self) -> None:  # noqa: B027
        """Do the set-up that needs the shards, such as estimating constants."""

    def resumed(self) -> None:  # noqa: B027
        """Rebuild what follows from the saved attributes."""

    def draw(self, iteration: int, most: int) -> Rounds:
        """Between 1 and `most` rounds, from number `iteration` on. Asking changes nothing."""
        return self.sampler.rounds(iteration, most)

    @abstractmethod
    def announce(self, worker: int, blocks: Indices) -> Any:
        """The message for a shard that is about to update `blocks`."""

    @abstractmethod
    def absorb(self, replies: list[Reply]) -> None:
        """End a round. The replies come in block order; a round may have none."""

    def run_compiled(self, shard: Any, rounds: Rounds) -> bool:
        """Run whole rounds at once on the only shard, which is in this process's memory.

        Return False, having done nothing, if there is no compiled path for this problem.
        """
        return False

    def sweep(self, iteration: int) -> int:
        """Run one round of local sweeps through `team`, and return the block updates made."""
        raise NotImplementedError

    def rounds_until_review(self, iteration: int) -> int:
        """How many rounds come before the next review. It must not depend on the clock."""
        return 1 if self.setup.mode == "sweeps" else self.sampler.rounds_per_pass

    def review(self) -> Measurement:
        """Adapt, restart or extrapolate, and measure the point that is held afterwards."""
        return self.measure()

    @abstractmethod
    def measure(self) -> Measurement:
        """Measure the current point. This may come after any round, and changes no iterate."""

    def extras(self) -> dict[str, float]:
        """Columns for the history that the method does not need. They are off the clock."""
        return {}

    @abstractmethod
    def solution(self) -> Solution:
        """The current point, in arrays of its own."""


class Problem(ABC):
    """What every family's problem tells the solver.

    Its public attributes identify it to a checkpoint, so keep caches in private ones.
    """

    blocks: int
    work: float = 0.0  # multiply-adds in a pass, roughly; `engine=auto` goes by it
    movable = True  # whether blocks may move between workers during a run
    default_method: str
    default_tol = 1e-8
    default_passes = 10_000  # the budget of a run that is given none

    def default_sampling(self) -> Sampling:
        return Uniform()

    def shares(self, workers: int) -> list[range]:
        """The consecutive blocks of each worker. There are never more workers than blocks."""
        return shares(self.blocks, [1.0] * workers)

    def write_outputs(self, result: Result, folder: Path) -> None:  # noqa: B027
        """Add this problem's own tables and pictures to a run's folder."""


class Method(ABC):
    """An algorithm with its settings. It keeps no state of a run, so it can be used again."""

    name: ClassVar[str]  # as in `algorithm=NAME`
    solves: ClassVar[type[Problem]]
    modes: ClassVar[tuple[str, ...]] = ("sync",)
    alternative: ClassVar[str] = ""  # the method to name when a mode is refused

    def default_sampling(self, problem: Any) -> Sampling:
        sampling: Sampling = problem.default_sampling()
        return sampling

    @abstractmethod
    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        """Check the method's needs, and make a coordinator and a shard for each of `setup.owned`.

        This runs in the user's process before any actor starts, and leaves `problem` unchanged.
        """
