"""The protocol that every method is written against, and that every engine runs.

A coordinator holds a small shared quantity. Shards own consecutive blocks. In a round the
coordinator announces a message, the owners of the sampled blocks update them and reply, and the
coordinator absorbs the replies. A method that moves all blocks at once is an `Iteration`: plain
sequential code over sharded vectors.

Messages and replies hold host arrays. The receiver must not change them, and must copy what it
keeps: in one process they are shared, and through Ray they are read-only.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import (
    Any,
    ClassVar,
    Concatenate,
    Literal,
    NamedTuple,
    ParamSpec,
    Self,
    TypeAlias,
    TypeVar,
)

from numpy.typing import NDArray

from rayrbc.core.arrays import Device, Indices, Vector
from rayrbc.core.blocks import shares
from rayrbc.core.errors import InputError
from rayrbc.core.result import Result, Tables
from rayrbc.core.saved import Saved, keys
from rayrbc.core.work import Meter, unmetered
from rayrbc.linalg.sharded import Communicator
from rayrbc.samplings.distributions import Full, Sampling, Uniform
from rayrbc.samplings.rounds import Rounds
from rayrbc.samplings.stream import Sampler

Arrays: TypeAlias = Mapping[str, NDArray[Any]]
Action: TypeAlias = Callable[..., Any]  # a method of the shard's class
Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

A_MESSAGE = 1e5  # entries of a product, which take about as long as a message between workers
ALWAYS_TAKEN = 8  # workers, whatever their messages cost


@dataclass(frozen=True)
class Arrangement:
    """How a run keeps several cores busy. None leaves the usual sampling or blocks."""

    mode: str = "sync"
    sampling: Sampling | None = None  # a class of `rayrbc.samplings`; only `Nice` with a setting
    blocks: int | None = None  # for a problem whose blocks were not named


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
    threads: int = 1  # of each shard


@dataclass(frozen=True)
class Measurement:
    """How good the point is that `Coordinator.solution` would return now."""

    residual: float  # relative; when it is at most the tolerance, the judge is asked
    objective: float | None = None
    metrics: dict[str, float] = field(default_factory=dict)  # more columns for the history
    verdict: Literal["diverged", "stalled", "infeasible", "unbounded"] | None = None
    """Ends the run; the last two only if the judge finds their proof in the solution's arrays."""
    advice: str = ""  # with a verdict: its likely cause, and what to try


@dataclass(frozen=True)
class Solution:
    """What a run hands back."""

    arrays: dict[str, NDArray[Any]]  # `x` in the user's variables, and any others
    summary: dict[str, float | str | bool] = field(default_factory=dict)  # for result.json
    notes: list[str] = field(default_factory=list)  # sentences that the user should read
    tables: Tables = field(default_factory=dict)


@dataclass(frozen=True)
class Judgement:
    """What a problem's own data say of a solution's arrays, whatever method found them."""

    error: float
    """Relative, and the same in any units. The arrays solve the problem to this tolerance."""
    figures: dict[str, float | str | bool] = field(default_factory=dict)
    """In the user's units, such as the largest violation and where it is."""
    proves: Literal["infeasible", "unbounded"] | None = None
    notes: list[str] = field(default_factory=list)
    advice: str = ""  # for a run that stalls at this error, if the judge knows what keeps it there


class Reply(NamedTuple):
    """One shard's answer in a round."""

    worker: int
    blocks: Indices
    value: Any
    staleness: int = 0
    message: Any = None  # the one that it answers; always given under `async`


class Team(ABC):
    """A coordinator's handle on its shards. An action is a method of theirs, as in `Shard.update`.

    It is looked up by name, so a subclass may override it. Its arguments go by position.
    """

    size: int
    threads = 1  # that the coordinator may use while the shards wait: theirs, on its machine
    updates_early = True  # whether a round's updates may travel with the review before it
    communicator: Communicator

    @property
    @abstractmethod
    def shards(self) -> Any:
        """The shards as one sharded value, on which `linalg.sharded` works."""

    @abstractmethod
    def ask_each(
        self, action: Callable[..., Answer], arguments: Mapping[int, tuple[Any, ...]]
    ) -> list[Answer]:
        """Call the given shards side by side, and return their answers in the same order."""

    def ask(
        self,
        action: Callable[Concatenate[Any, Arguments], Answer],
        *arguments: Arguments.args,
        **never: Arguments.kwargs,
    ) -> list[Answer]:
        """Make the same call on every shard, and return the answers in block order."""
        return self.ask_each(action, dict.fromkeys(range(self.size), arguments))

    def tell_each(self, action: Action, arguments: Mapping[int, tuple[Any, ...]]) -> None:
        """Calls that need no answer. They cost no exchange, since they ride on the next one."""
        self.ask_each(action, arguments)

    def tell(
        self,
        action: Callable[Concatenate[Any, Arguments], object],
        *arguments: Arguments.args,
        **never: Arguments.kwargs,
    ) -> None:
        self.tell_each(action, dict.fromkeys(range(self.size), arguments))

    def settle(self) -> None:  # noqa: B027
        """Absorb the updates that are under way, and have none begin during this review."""

    def go_on(self) -> None:  # noqa: B027
        """After `settle`: let updates begin again for the rest of the review."""


class Shard:
    """The owner of some blocks. It is pickled to its worker, so it holds only its own data.

    `saved` lists what a checkpoint keeps: arrays whose first axis runs over the shard's blocks or
    coordinates with a fixed length, so that joined across shards they do not depend on the number
    of workers. They come back on the device that they were on.
    """

    saved: Saved = keys()
    device = Device()
    threads = 1  # that compiled code may use here

    def load(self) -> None:
        """Runs once in the worker, after `device` and `threads` are set: read and `put` data."""

    def with_its_data(self) -> Self:
        """For a worker whose `load` raised `FileNotHere`: a shard that needs no file, if it can."""
        return self

    def copies(self) -> list[Any]:
        """For each of its blocks in `Problem.files`, the `Copy` that `load` has read."""
        return []

    def update(self, message: Any, blocks: Indices) -> Any:
        """Update the given blocks (global numbers, sorted, all owned here) and reply."""
        raise NotImplementedError


class Coordinator(ABC):
    """It keeps the shared quantity. It is pickled to the driver, so it holds no shard's data.

    `saved` names the attributes that a checkpoint keeps: whole or sharded arrays, numbers or
    booleans, with dots for nested ones. With the shards' they must fix the rest of the run. To
    resume, the engine calls `begin`, sets these attributes, and calls `resumed`.
    """

    saved: Saved = keys()
    team: Team  # set by the engine before `begin`
    is_server = True
    """If not, every worker may run a copy, so that sums need not pass through the driver actor.

    The copies have to stay in step, so none may go by the clock or by unseeded random numbers.
    """
    has_heavy_reviews = False
    """If so, and all workers share a node, it stays in the driver actor, which has their cores."""
    can_diverge = True  # if so, the engine has each best point kept, to hand back on a failure
    reviews_beside_updates = False
    """Under `async`: whether replies may be absorbed while a review waits for an answer."""
    updates_ride_on_questions = False
    """If so, each such question travels with an update, which spares a long way its own trip."""
    meters_its_rounds = True  # whether what they `spend` counts, beside `work_of`
    divergence_advice = "Try a smaller step, or leave it automatic."

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.sampler = setup.sampler
        self.meter = Meter(setup.sampler.blocks)

    def begin(self) -> None:  # noqa: B027
        """Do the set-up that needs the shards, such as estimating constants."""

    def resuming(self, saved: Arrays) -> None:  # noqa: B027
        """Before the saved attributes are set: make those that a run has only later on."""

    def resumed(self) -> None:  # noqa: B027
        """Rebuild what follows from the saved attributes."""

    def draw(self, iteration: int, most: int) -> Rounds:
        """Between 1 and `most` rounds, from number `iteration` on. Asking changes nothing."""
        return self.sampler.rounds(iteration, most)

    def announce(self, worker: int, blocks: Indices) -> Any:
        """The message for a shard that is about to update `blocks`."""
        raise NotImplementedError

    def absorb(self, replies: list[Reply]) -> None:
        """End a round. The replies come in block order; a round may have none."""
        raise NotImplementedError

    def run_round(self, blocks: Indices) -> None:
        """A synchronous round. Where the replies just add up, a `total` of them sends less."""
        cuts = blocks.searchsorted([0, *(owned.stop for owned in self.setup.owned)]).tolist()
        calls = {}
        for worker in range(self.team.size):
            if len(own := blocks[cuts[worker] : cuts[worker + 1]]):
                calls[worker] = (self.announce(worker, own), own)
        values = self.team.ask_each(Shard.update, calls)
        answers = zip(calls.items(), values, strict=True)
        self.absorb([Reply(at, own, value, 0, sent) for (at, (sent, own)), value in answers])

    def run_compiled(self, shard: Any, rounds: Rounds) -> bool:
        """Run whole rounds at once on the only shard, which is in this process's memory.

        Return False, having done nothing, if there is no compiled path for this problem.
        """
        return False

    def sweep(self, iteration: int) -> int:
        """Run one round of local sweeps through `team`, and return the block updates made."""
        raise NotImplementedError

    def work_of(self, rounds: int, updates: int) -> float:
        """Of so many since the last review, in the meter's units, but for what was metered."""
        return updates

    def rounds_until_review(self, iteration: int) -> int:
        """How many rounds come before the next review. It must not depend on the clock."""
        return 1 if self.setup.mode == "sweeps" else self.sampler.rounds_per_pass

    def review(self) -> Measurement:
        """Adapt, restart or extrapolate, and measure the point that is held afterwards."""
        with unmetered():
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

    @abstractmethod
    def judge(self, arrays: Arrays) -> Judgement:
        """`Problem.judge`, made through the shards, which hold the data. It changes no iterate."""

    def refused(self, error: float) -> None:  # noqa: B027
        """The last review was within the tolerance, but the judge found this error."""

    def keep_best(self) -> None:
        """Remember the current point, which is the best so far."""
        self._best = self.solution()

    def best_solution(self) -> Solution:
        return self._best

    def salvage(self, last: Measurement) -> tuple[Measurement, Solution] | None:
        """A point to return in place of the last, if a run spends its passes on a useless one."""
        return None


class Iteration(Coordinator):
    """A method whose every round moves all blocks, written over sharded vectors."""

    is_server = False
    meters_its_rounds = False  # so each is a pass

    def work_of(self, rounds: int, updates: int) -> float:
        return 0 if self.meters_its_rounds else updates

    @abstractmethod
    def step(self) -> None:
        """One round."""

    def run(self, rounds: int) -> None:
        """So many rounds, which a compiled loop may take over."""
        for _ in range(rounds):
            self.step()


class Problem(ABC):
    """What every family's problem tells the solver."""

    blocks: int
    work: float = 0.0  # multiply-adds in a pass, roughly; `engine=auto` goes by it
    is_stochastic = False  # if so, its operator gives random estimates, and there is no verdict
    movable = True  # whether blocks may move between workers during a run
    files: Sequence[object] = ()  # one for each block, if only its worker can read that
    answer_names: tuple[str, ...] = ("x",)  # a solution to be judged holds one of these arrays
    default_method: str
    default_tol = 1e-8
    default_passes = 10_000  # the budget of a run that is given none
    rounds = ""  # the module whose `split` runs a `BlockMethod` on this form

    report: Callable[[Result], Result] | None = None
    """Adds what only the user's process knows to a result: names, and scores on test samples."""

    sources: Mapping[str, object] = {}
    """Replaces those `inputs` that were computed, by what they were computed from."""

    def inputs(self) -> dict[str, object]:
        """What identifies the problem to a checkpoint: nothing that may round differently."""
        return {"data": self}

    def method_for(self, workers: int, threads: int, on_gpus: bool) -> str:
        """The default of a run on so many workers side by side, with so many threads each."""
        return self.default_method

    @property
    def steerable_method(self) -> str:
        """The default of a run that names a sampling, a mode other than `sync`, or a setting."""
        return self.default_method

    def method_under(
        self, sampling: Sampling | None, mode: str | None, settings: Collection[str]
    ) -> str:
        """The same, for a problem whose default depends on which of these are named."""
        return self.steerable_method

    def default_sampling(self) -> Sampling:
        return Uniform()

    @abstractmethod
    def judge(self, arrays: Arrays) -> Judgement:
        """Judge a solution by the data alone. Arrays that do not fit raise `InputError`."""

    def starting_at(self, start: Mapping[str, Vector], saved: Arrays) -> Self:
        """The problem as one run sees it, if that depends on where the run begins.

        `saved` is the coordinator's state in the checkpoint that the run resumes, or is empty.
        """
        return self

    def sampled_by(self, sampling: Sampling | None) -> Self:
        """The problem for a run with this named sampling, if that makes a difference."""
        return self

    def check_device(self, device: str | Device) -> None:  # noqa: B027
        """Refuse one on which no method can solve this problem."""

    def with_blocks(self, blocks: int) -> Self:
        """The same problem in so many blocks, if the user has not named any."""
        return self

    def shares(self, workers: int) -> list[range]:
        """The consecutive blocks of each worker. There are never more workers than blocks."""
        return shares(self.blocks, [1.0] * workers)

    def write_outputs(self, result: Result, folder: Path) -> None:  # noqa: B027
        """Add this problem's own tables and pictures to a run's folder."""


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"The problem must come from rayrbc.problems, not be {type(problem)}.")


class Method(ABC):
    """An algorithm with its settings. It keeps no state of a run, so it can be used again."""

    name: ClassVar[str]  # as in `algorithm=NAME`
    solves: ClassVar[type[Problem] | tuple[type[Problem], ...]]
    modes: ClassVar[tuple[str, ...]] = ("sync",)
    alternative: ClassVar[str] = ""  # the method to name when a mode is refused
    needs_every_reply: ClassVar[bool] = False  # in a round, so `async` cannot even be simulated
    always_arranges: ClassVar[bool] = False  # its blocks, even if the mode or sampling is named

    def restated(self, problem: Any) -> Any:
        """The problem in a form that this method can take."""
        return problem

    def in_effect(self) -> "Method":
        """The method that runs: this one, unless a setting asks for another."""
        return self

    def default_sampling(self, problem: Any) -> Sampling:
        """Return the `Sampling` to use if the run names none. By default the problem chooses.

        Args:
            problem: The problem that is to be solved.
        """
        sampling: Sampling = problem.default_sampling()
        return sampling

    def arrange(self, problem: Any, workers: int, threads: int) -> Arrangement:
        """What suits so many workers side by side, if neither a mode nor a sampling is named."""
        return Arrangement()

    def most_workers(self, problem: Any, mode: str) -> int:
        """Fewer than the blocks if more would not pay, which a note then tells the user.

        More than the blocks only if it splits the problem in another way. Some then own none.
        """
        return int(problem.blocks)

    @abstractmethod
    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        """Check the method's needs, and make a coordinator and a shard for each of `setup.owned`.

        This runs in the user's process before any actor starts, and leaves `problem` unchanged.
        """


class WholeVectorMethod(Method):
    """A method that samples nothing. Its coordinator is an `Iteration`."""

    needs_every_reply = True

    def default_sampling(self, problem: Any) -> Sampling:
        return Full()

    def check(self, problem: Problem, setup: Setup, fits: object = True, needs: str = "") -> None:
        """Refuse any other sampling, and a problem that does not fit its `needs`."""
        if setup.sampler.marginals.min() < 1:
            raise InputError(
                f"{self.name} updates every block in every round, so it needs sampling=full. "
                f"For another sampling, use {self.alternative or problem.steerable_method}."
            )
        if problem.is_stochastic:
            raise InputError(
                f"{self.name} needs exact values of the operator. Use {problem.default_method}."
            )
        if not fits:
            raise InputError(f"{self.name} needs {needs}. Use {problem.default_method}.")
