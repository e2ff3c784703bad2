"""The count behind the history's `work`: what steers a run, in passes over its data or operator.

Code that reads or evaluates calls `spend`, which adds to the meter in force, if there is one. The
driver puts the coordinator's in force for rounds and reviews, so set-up and rows between reviews
cost nothing. What a review only does to monitor the run is `unmetered`.

Every copy of a coordinator counts the whole of a sharded product. So code on a shard spends only
within an update, whose reply carries the count.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

A_PRODUCT = 0.5  # passes: `Ax` and `Aᵀu` together make a gradient
GRAIN = 2**16  # parts of an update; sums of such are exact, in whatever pieces a run is made


class Meter:
    """It counts in block updates, of which a pass has `blocks`."""

    __slots__ = ("blocks", "updates")

    def __init__(self, blocks: int) -> None:
        self.blocks, self.updates = blocks, 0.0

    @property
    def passes(self) -> float:
        return self.updates / self.blocks


_in_force: ContextVar[Meter | None] = ContextVar("meter", default=None)


def spend(passes: float) -> None:
    if meter := _in_force.get():
        meter.updates += rounded(passes * meter.blocks)


def spend_updates(updates: float) -> None:
    """For so many readings of one block's data. All blocks count alike."""
    if meter := _in_force.get():
        meter.updates += rounded(updates)


def rounded(updates: float) -> float:
    return round(updates * GRAIN) / GRAIN


@contextmanager
def metered(meter: Meter | None) -> Iterator[None]:
    token = _in_force.set(meter)
    try:
        yield
    finally:
        _in_force.reset(token)


def unmetered(unless: object = False) -> AbstractContextManager[None]:
    return metered(_in_force.get() if unless else None)
