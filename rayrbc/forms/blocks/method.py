"""The base of every method that updates sampled blocks: the papers', and your own."""

import copy
import importlib
import re
from abc import abstractmethod
from typing import Any, ClassVar, Self

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError
from rayrbc.forms.blocks.state import State
from rayrbc.protocol import Coordinator, Measurement, Method, Problem, Setup, Shard
from rayrbc.samplings.rounds import Rounds


class BlockMethod(Method):
    """Define `update` and `absorb`, and name the form that the method `solves`.

    Its attributes are its settings. All that changes in a run belongs in the two states, which
    are what a checkpoint holds. The problem's form measures the run, and its judge ends it.
    `block` and `problem` are that form's views in `rayrbc.views`.
    """

    solves: ClassVar[type[Problem]] = Problem  # type: ignore[type-abstract]
    modes: ClassVar[tuple[str, ...]] = ("sync", "async")

    batched: ClassVar[bool] = False
    """Whether one call stands for all of a worker's sampled blocks, which is much quicker.

    `block` is then a `Batch`, a worker has one `own` state and gives one reply, and the first axis
    of each array in `own` runs over its blocks or coordinates. Nothing is copied or checked.
    """
    replies_add_up: ClassVar[bool] = False
    """If it is `batched`: whether `absorb` gets just the sum of a round's replies."""
    needs_server: ClassVar[bool] = True
    """If not, each worker keeps a copy of `shared` and runs the driver's hooks on it."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub("(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()

    @property
    def allows_centring(self) -> bool:
        """Whether a federated linear model may centre its columns, and `shared.x` with them."""
        return False

    def init_block(self, block: Any, own: State, x: Array) -> Any:
        """On a block's worker: add to its `own` state, given the whole start. May reply."""
        return None

    def init(self, problem: Any, shared: State, replies: list[Any]) -> None:
        """On the driver: add to the `shared` state, given a reply from every block."""

    def announce(self, problem: Any, shared: State) -> Any:
        """The message for this round's blocks. By default it is all of the shared state."""
        return shared

    @abstractmethod
    def update(self, block: Any, own: State, message: Any) -> Any:
        """On a sampled block's worker: change its state, and reply."""

    @abstractmethod
    def absorb(self, problem: Any, shared: State, replies: list[Any]) -> None:
        """On the driver: end the round. The replies come in block order; there may be none."""

    def report(self, problem: Any, shared: State) -> Array | None:
        """On the driver: the point to measure and return, if it is computed from the state.

        It stands for `shared.x`, or under `LinearlyConstrained` for `shared.y`. It may be asked
        for after any round, and must change nothing.
        """
        return None

    def report_block(self, block: Any, own: State, shared: State) -> Array | None:
        """Likewise on a block's worker, for `own.x`, where the blocks hold the answer."""
        return None

    def review(self, problem: Any, shared: State) -> Measurement | None:
        """On the driver, about once a pass: adapt, restart or extrapolate.

        If it has called `problem.measure()` at the point where it leaves the run, it returns that.
        """
        return None

    def rounds_until_review(self, problem: Any, shared: State) -> int | None:
        """How long the next review waits, if not as long as the form would have it."""
        return None

    def resume(self, problem: Any, shared: State) -> None:
        """On the driver, once a checkpoint is read: rebuild the entries that begin with `_`."""

    def kernel(self, batch: Any, own: State, problem: Any, shared: State, rounds: Rounds) -> bool:
        """If it is `batched`: compiled code that does for many rounds what the hooks would.

        It is tried where one shard on the host has all blocks, which `batch` stands for. Return
        False, having done nothing, to leave these rounds to the hooks.
        """
        return False

    def restated(self, problem: Any) -> Any:
        form = importlib.import_module(problem.rounds) if problem.rounds else None
        restate = getattr(form, "restated", None)
        return restate(problem) if restate else problem

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if not problem.rounds:
            raise InputError(
                "A BlockMethod solves Equation, Federated, Composite, LinearlyConstrained, "
                f"but not {type(problem).__name__}."
            )
        form = importlib.import_module(problem.rounds)
        parts: tuple[Coordinator, list[Shard]] = form.split(self, problem, setup)
        return parts

    def _copied(self) -> Self:
        """Each shard and the coordinator have one, as they would in processes of their own."""
        try:
            return copy.deepcopy(self)
        except TypeError as error:
            raise InputError(f"The settings of {self.name} must be picklable: {error}.") from error
