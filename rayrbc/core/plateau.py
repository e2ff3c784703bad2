"""Noticing that a residual has stopped falling."""

import math
from dataclasses import dataclass

GAIN = 0.9  # a new low counts only below this share of the last one


@dataclass
class Plateau:
    """Reached after `least` looks without a gain, or `ratio` times the looks before the last."""

    least: int
    ratio: float = 1.0
    lowest: float = math.inf
    looks: int = 0
    last_gain: int = 0
    gain: float = GAIN

    def is_reached(self, residual: float, looks: int = 1) -> bool:
        """A look after a long wait may count as several."""
        self.looks += looks
        if residual < self.gain * self.lowest:
            self.lowest, self.last_gain = residual, self.looks
        return self.looks - self.last_gain >= max(self.least, self.ratio * self.last_gain)
