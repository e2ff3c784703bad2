"""The owner of some blocks, and of what a user's method keeps for each."""

from abc import abstractmethod
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Indices, Vector, read_only
from rayrbc.core.saved import keys
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import Joined, State, fix, with_arrays
from rayrbc.forms.blocks.views import SETTING_UP, Block
from rayrbc.protocol import Shard

Basics: TypeAlias = tuple[int, float, int, int]  # the fields of a `Block`


class BlockShard(Shard):
    """A subclass holds one form's data, and answers its judge."""

    def __init__(self, method: BlockMethod, owned: range, seed: int) -> None:
        self.method, self.owned, self.seed = method, owned, seed

    @abstractmethod
    def view(self, basics: Basics) -> Block: ...

    def first_state(self, block: Any, x: Any) -> State:
        return State()

    def enrol(self, probabilities: Vector, constants: Vector) -> None:
        """Take what the driver has worked out for every block."""
        self.probabilities, self.constants = probabilities.tolist(), constants.tolist()

    def set_up(self, x: Vector) -> list[tuple[list[str], Any]]:
        """For each block, the names in its state, and its reply."""
        self.states, answers, start = [], [], self._placed(x)
        for number in self.owned:
            block = self._block(number, SETTING_UP)
            self.states.append(own := self.first_state(block, start))
            reply = self.method.init_block(block, own, start)
            fix(own)
            answers.append((sorted(vars(own)), with_arrays(self._on_host, reply)))
        self.joined = Joined(self.states, self.device)
        self.saved = keys(own=("joined", keys(*vars(self.states[0]))))
        return answers

    def update(self, message: tuple[int, Any], blocks: Indices) -> list[Any]:
        round_, placed, replies = message[0], with_arrays(self._placed, message[1]), []
        for number in blocks.tolist():
            own, told = self.states[number - self.owned.start], with_arrays(lambda a: a, placed)
            reply = self.method.update(self._block(number, round_), own, told)
            replies.append(with_arrays(self._on_host, reply))
        return replies

    def own_x(self) -> Vector:
        """Where the blocks hold `x`."""
        return np.concatenate([self._on_host(own.x) for own in self.states], dtype=float)

    def _block(self, number: int, round_: int) -> Block:
        return self.view((number, self.probabilities[number], round_, self.seed))

    def _placed(self, array: Any) -> Any:
        return self.device.put(read_only(array))

    def _on_host(self, array: Any) -> Any:
        return np.array(array if isinstance(array, np.ndarray) else self.device.get(array))
