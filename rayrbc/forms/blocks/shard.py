"""The owner of some blocks, and of what a block method keeps for them."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.core.work import Meter, metered
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import (
    Joined,
    State,
    UncheckedState,
    fix,
    reported_as,
    saved_in,
    with_arrays,
)
from rayrbc.forms.blocks.views import SETTING_UP, Batch, Block
from rayrbc.linalg.sharded import mapped
from rayrbc.protocol import Shard

Basics: TypeAlias = tuple[int, float, int, int]  # the fields of a `Block`


class Replies(list[Any]):
    """Those of one worker in a round, with the `work` that its hooks have spent on them."""

    work = 0.0


class BlockShard(Shard):
    """A subclass holds one form's data, and answers its judge."""

    def __init__(self, method: BlockMethod, owned: range, seed: int) -> None:
        self.method, self.owned, self.seed = method, owned, seed

    @abstractmethod
    def view(self, basics: Basics) -> Block: ...

    def batch(self, numbers: Indices, round_: int) -> Batch:
        """A form's own kind adds what its batched methods need."""
        return Batch(numbers, round_, self)

    def whole_batch(self, round_: int) -> Batch:
        return self.batch(self._numbers, round_)

    def first_state(self, block: Any, x: Any) -> State:
        """Of a block, or of the whole batch."""
        return State()

    def enrol(self, probabilities: Vector, constants: Vector) -> None:
        """Take what the driver has worked out for every block."""
        self.probabilities, self.constants = np.array(probabilities), np.array(constants)

    def set_up(self, x: Vector) -> list[tuple[list[str], Any]]:
        """For each state, its names and the reply."""
        start = self._placed(x)
        views: list[Any]
        if self.method.batched:
            self._numbers = np.arange(self.owned.start, self.owned.stop)
            views = [self.whole_batch(SETTING_UP)]
            self.own = UncheckedState(**vars(self.first_state(views[0], start)))
            self.states: list[State] = [self.own]
        else:
            views = [self._block(number, SETTING_UP) for number in self.owned]
            self.states = [self.first_state(view, start) for view in views]
            self.joined = Joined(self.states, self.device)
        answers = []
        for view, own in zip(views, self.states, strict=True):
            reply = self.method.init_block(view, own, start)
            fix(own)
            answers.append((sorted(saved_in(own)), with_arrays(self._on_host, reply)))
        attribute = "own" if self.method.batched else "joined"
        self.saved = type(self).saved | keys(own=(attribute, saved_in(self.states[0])))
        return answers

    def update(self, message: tuple[int, Any], blocks: Indices) -> list[Any]:
        replies, work = self.counted(self.replies_to, message, blocks)
        if work:
            replies = Replies(replies)
            replies.work = work
        return replies

    def counted(self, hook: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
        """Its answer, and what it has spent."""
        with metered(meter := Meter(len(self.probabilities))):
            return hook(*arguments), meter.updates

    def replies_to(self, message: tuple[int, Any], blocks: Indices) -> list[Any]:
        if self.method.batched:
            reply = self._update_batch(message, blocks)
            return [reply if self.device.on_host else with_arrays(self._on_host, reply)]
        round_, placed, replies = message[0], with_arrays(self._placed, message[1]), []
        for number in blocks.tolist():
            own, told = self.states[number - self.owned.start], with_arrays(lambda a: a, placed)
            reply = self.method.update(self._block(number, round_), own, told)
            replies.append(with_arrays(self._on_host, reply))
        return replies

    def summand(self, message: tuple[int, Any], blocks: Indices) -> Any:
        """The reply for those of a round's blocks that are here, left on the device."""
        first, stop = blocks.searchsorted((self.owned.start, self.owned.stop))
        return self._update_batch(message, blocks[first:stop]) if first < stop else None

    def counted_summand(self, message: tuple[int, Any], blocks: Indices) -> tuple[Any, float]:
        return self.counted(self.summand, message, blocks)

    def _update_batch(self, message: tuple[int, Any], blocks: Indices) -> Any:
        round_, told = message
        if not self.device.on_host:
            told = mapped(self._placed, told)
        return self.method.update(self.batch(blocks, round_), self.own, told)

    def own_x(self) -> Vector:
        """Where the blocks hold `x`."""
        return np.concatenate([self._on_host(own.x) for own in self.states], dtype=float)

    def reported_x(self, round_: int, shared: State) -> Vector:
        """The same, as the method computes it from their states."""
        views: list[Any] = [self._block(number, round_) for number in self.owned]
        views = [self.whole_batch(round_)] if self.method.batched else views
        placed, parts = with_arrays(self._placed, shared), []
        for view, own in zip(views, self.states, strict=True):
            part = reported_as("report_block", self.method.report_block(view, own, placed), own.x)
            parts.append(self._on_host(part))
        return np.concatenate(parts, dtype=float)

    def _block(self, number: int, round_: int) -> Block:
        return self.view((number, self.probabilities.item(number), round_, self.seed))

    def _placed(self, array: Any) -> Any:
        return self.device.put(read_only(array)) if isinstance(array, np.ndarray) else array

    def _on_host(self, array: Any) -> Any:
        return np.array(array if isinstance(array, np.ndarray) else self.device.get(array))
