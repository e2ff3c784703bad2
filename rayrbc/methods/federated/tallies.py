"""What a federated server keeps count of: its traffic, and whether the residual still falls."""

import math
from dataclasses import dataclass
from typing import Any

TOLERATED_GROWTH = 10.0  # of the residual over its lowest
LEAST_PATIENCE = 20  # reviews
NOISE = 1e-11  # a residual below this may grow by rounding alone


@dataclass
class Traffic:
    """What the run would cost if every client were a machine of its own."""

    rounds: int = 0  # with those that set the method up or adapt it
    client_updates: int = 0
    bytes_sent: int = 0  # in these rounds, both ways
    monitoring_bytes: int = 0  # for the stopping test


def count_bytes(payload: Any) -> int:
    if isinstance(payload, tuple | list):
        return sum(map(count_bytes, payload))
    return 0 if payload is None else getattr(payload, "nbytes", 8)


@dataclass
class Watch:
    """Notices a step that is too long: the residual grows, or has stalled for half the run."""

    lowest: float = math.inf
    reviews: int = 0
    last_gain: int = 0

    def is_alarmed_by(self, residual: float) -> bool:
        self.reviews += 1
        if residual < self.lowest:
            self.lowest, self.last_gain = residual, self.reviews
        stalled = self.reviews - self.last_gain >= max(LEAST_PATIENCE, self.last_gain)
        return NOISE < residual < math.inf and (
            stalled or residual > TOLERATED_GROWTH * self.lowest
        )

    def start_over(self, residual: float) -> None:
        self.lowest, self.last_gain = residual, self.reviews
