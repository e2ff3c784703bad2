"""Runs a block method's hooks on the shared state."""

import operator
from abc import abstractmethod
from typing import Any, TypeAlias

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector, read_only
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.core.work import metered, unmetered
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.shard import BlockShard
from rayrbc.forms.blocks.state import State, UncheckedState, fix, reported_as, saved_in, with_arrays
from rayrbc.forms.blocks.views import SETTING_UP, View
from rayrbc.linalg.sharded import by_entries, each, reduce, total
from rayrbc.protocol import Coordinator, Measurement, Reply, Setup
from rayrbc.samplings.rounds import Rounds

Basics: TypeAlias = tuple[Vector, int, int, int]  # the first fields of a `View`

REVIEWS_APART = 16  # a review may cost several passes, so a run grows by this part between two
NEVER = 2**62  # rounds until a review


class BlockCoordinator(Coordinator):
    """Each form's subclass measures and judges. `constants` has a size for each block."""

    saved = keys("round", "constants")
    reviews_beside_updates = True
    divergence_advice = "Try a smaller step, and rayrbc.checks.check_method."
    meters_its_updates = False  # if so, their work is what the hooks spend, and comes with replies
    is_stochastic = False
    constants: Vector

    def __init__(self, method: BlockMethod, setup: Setup) -> None:
        super().__init__(setup)
        self.method, self.is_server = method, method.needs_server
        self._first_blocks = np.array([0, *(owned.stop for owned in setup.owned)])

    @abstractmethod
    def open(self) -> tuple[Vector, State]:
        """Find the `constants`, and return the start and the form's own part of the state."""

    @abstractmethod
    def view(self, basics: Basics) -> View: ...

    def importance(self) -> Vector:
        return self.constants

    def begin(self) -> None:
        start, shared = self.open()
        self.shared = UncheckedState(**vars(shared)) if self.method.batched else shared
        self._enrol(SETTING_UP)
        parts = self.team.ask(BlockShard.set_up, start)
        names, replies = zip(*(answer for part in parts for answer in part), strict=True)
        if other := next((at for at, own in enumerate(names) if own != names[0]), None):
            raise InputError(
                f"init_block must give every block the same names, but block 0 has {names[0]} "
                f"and block {other} has {names[other]}."
            )
        self.method.init(self.problem, self.shared, with_arrays(np.array, list(replies)))
        fix(self.shared)
        self.saved = self.saved | keys(shared=("shared", saved_in(self.shared)))
        self.begin_round(0)

    def resumed(self) -> None:
        self._enrol(self.round)
        self.method.resume(self.problem, self.shared)

    def _enrol(self, round_: int) -> None:
        self.sampler = self.setup.sampler.with_constants(self.importance())
        self._marginals = read_only(self.sampler.marginals)
        self.team.tell(BlockShard.enrol, self._marginals, self.constants)
        self.begin_round(round_)

    def begin_round(self, number: int) -> None:
        basics = self._marginals, number, self.setup.staleness, self.sampler.seed
        self.round, self.problem = number, self.view(basics)
        self._message: tuple[int, Any] | None = None

    def announce(self, worker: int, blocks: Indices) -> tuple[int, Any]:
        if self._message is None:  # once a round, however many workers there are
            message = self.method.announce(self.problem, self.shared)
            self._message = (
                self.round,
                message if self.method.batched else with_arrays(np.array, message),
            )
        return self._message

    def absorb(self, replies: list[Reply]) -> None:
        values = [value for reply in replies for value in reply.value]
        if not self.method.batched:
            values = with_arrays(np.array, values)
        elif self.method.replies_add_up and not self.team.communicator.device.on_host:
            values = with_arrays(self.team.communicator.device.put, values)
        self.meter.updates += sum(getattr(reply.value, "work", 0.0) for reply in replies)
        if self.setup.mode != "async":
            self._end_round(values)
            return
        with metered(self.meter):  # a reply may come while a review is only monitoring
            self._end_round(values)

    def work_of(self, rounds: int, updates: int) -> float:
        return 0 if self.meters_its_updates else updates

    def run_round(self, blocks: Indices) -> None:
        if not self.method.replies_add_up:
            super().run_round(blocks)
            return
        if self.meters_its_updates:
            counted = self.team.shards.counted_summand(self.announce(0, blocks), blocks)
            replies = counted[0]
            self.meter.updates += total(counted[1])
        else:
            replies = self.team.shards.summand(self.announce(0, blocks), blocks)
        if np.diff(blocks.searchsorted(self._first_blocks)).all():
            self._end_round([total(replies)])
        else:  # an all-reduce may cut arrays in parts, but passes a list on as it is
            self._end_round(reduce(_added, each(_listed, replies)))

    def run_compiled(self, shard: BlockShard, rounds: Rounds) -> bool:
        if not self.method.batched:
            return False
        batch = shard.whole_batch(self.round)
        if has_run := self.method.kernel(batch, shard.own, self.problem, self.shared, rounds):
            self.begin_round(self.round + len(rounds))
            self.meter.updates += self.meters_its_updates * len(rounds.blocks)
        return has_run

    def _end_round(self, replies: list[Any]) -> None:
        self.method.absorb(self.problem, self.shared, replies)
        self.begin_round(self.round + 1)

    def reported(self, held: Array) -> Array:
        """The driver's part of the answer."""
        return reported_as("report", self.method.report(self.problem, self.shared), held)

    def for_reports(self) -> tuple[int, State] | None:
        """What the blocks need to give their parts of the answer, unless they just hold them."""
        if type(self.method).report_block is BlockMethod.report_block:
            return None
        return self.round, with_arrays(np.array, self.shared)

    def rounds_until_review(self, iteration: int) -> int:
        """The built-in reviews need exact values, so under noise only a user's own is run."""
        if wish := self.method.rounds_until_review(self.problem, self.shared):
            return wish
        if self.is_stochastic and self.method.review.__module__.startswith("rayrbc."):
            return NEVER
        return self.usual_rounds_until_review(iteration)

    def usual_rounds_until_review(self, iteration: int) -> int:
        """A form with a cheap measure reviews more often."""
        return max(self.sampler.rounds_per_pass, iteration // REVIEWS_APART)

    def review(self) -> Measurement:
        measurement = self.method.review(self.problem, self.shared)
        self._message = None
        with unmetered():
            return measurement or self.measure()


def _listed(reply: Any) -> list[Any]:
    return [] if reply is None else [reply]


def _added(one: list[Any], other: list[Any]) -> list[Any]:
    """The sum of two workers' replies. One without sampled blocks has none."""
    if not (one and other):
        return one or other
    return [by_entries(operator.add, *one, *other)]
