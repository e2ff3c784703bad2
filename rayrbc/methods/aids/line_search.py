"""How far to go along a move, so that `f(Ax) + r(x)` does not rise."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from rayrbc.core.arrays import Vector

ROUNDING = 1e-14  # of an objective; a rise below this is noise
STRETCH = 1.8  # of the best length along a move; anything below 2 still descends
HALVINGS = 40


class Proposal(NamedTuple):
    """A move. Taking `t ≤ 1` of it adds at most `t·slope + t²/2·bend` to the penalty."""

    change: Vector  # of the image
    slope: float
    bend: float


class Movable(Protocol):
    """An image `Ax`, wherever it is kept."""

    def value(self) -> float:
        """The loss."""

    def aim(self, changes: Sequence[Vector]) -> tuple[float, float]:
        """Set the direction, and return the loss's first and second derivative along it."""

    def trial(self, length: float) -> float:
        """The loss so far along the direction."""

    def accept(self) -> None:
        """Move to the last trial."""


@dataclass(frozen=True)
class LineSearch:
    scale: float  # the size of the loss

    def rose(self, before: float, after: float) -> bool:
        return not after <= before + ROUNDING * (abs(before) + self.scale / 10)

    def __call__(
        self,
        image: Movable,
        proposals: Sequence[Proposal],
        stretch: float = STRETCH,
        shortest: float = 0.0,
    ) -> float:
        """Move the image by a length up to 1 of the proposals' sum, and return it; 0 if none fits.

        The length comes from derivatives, which stay exact when values differ only by rounding.
        """
        changes, slopes, bends = zip(*proposals, strict=True)
        slope, bend = sum(slopes), sum(bends)
        loss_slope, loss_bend = image.aim(changes)
        if not (fall := -(loss_slope + slope)) > 0:
            return 0.0
        length, before = min(1.0, stretch * fall / (loss_bend + bend + 1e-300)), image.value()
        for _ in range(HALVINGS):
            if length <= shortest:
                break
            if not self.rose(before, image.trial(length) + length * (slope + length / 2 * bend)):
                image.accept()
                return float(length)
            length /= 2
        return 0.0
