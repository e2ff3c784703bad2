"""The times that simulated workers take for their updates, as `engine.delays` states them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, check_choice, check_positive

SHAPES = {"constant": None, "exponential": None, "lognormal": 1.0, "pareto": 1.5}  # the defaults
DRAWS_A_BATCH = 256
STREAM = 0xDE1A  # keeps these draws apart from those of the sampling and of the method


@dataclass(frozen=True)
class Delays:
    """A worker's time is its mean, times a draw from a law whose own mean is 1."""

    law: str
    mean: float | tuple[float, ...]  # of all workers, or of each
    shape: float | None

    @classmethod
    def of(cls, given: Any) -> Self:
        """From constants, the name of a law, or a mapping with `law`, `mean` and `shape`."""
        fields: Mapping[str, Any] = (
            given
            if isinstance(given, Mapping)
            else {"law" if isinstance(given, str) else "mean": given}
        )
        for key in fields:
            check_choice("key of engine.delays", key, ("law", "mean", "shape"))
        law, mean = fields.get("law", "constant"), fields.get("mean", 1.0)
        check_choice("law of engine.delays", law, SHAPES)
        mean = mean.tolist() if isinstance(mean, np.ndarray) else mean
        is_list = isinstance(mean, Sequence) and not isinstance(mean, str) and len(mean) > 0
        for one in mean if is_list else [mean]:
            check_positive("A time in engine.delays", one)
        if (shape := fields.get("shape")) is not None:
            if SHAPES[law] is None:
                raise InputError(f"engine.delays has a shape, but the {law} law takes none.")
            check_positive("engine.delays.shape", shape)
            if law == "pareto" and shape <= 1:
                raise InputError(
                    f"engine.delays.shape must be above 1 for a Pareto law to have a mean, "
                    f"not {shape}."
                )
        return cls(law, tuple(map(float, mean)) if is_list else float(mean), shape or SHAPES[law])

    @property
    def workers(self) -> int | None:
        """How many are listed."""
        return len(self.mean) if isinstance(self.mean, tuple) else None

    def seconds(self, seed: int, worker: int, update: int) -> float:
        """Of a worker's update with this number, whatever the method and the mode."""
        batch, at = divmod(update, DRAWS_A_BATCH)
        mean = self.mean[worker] if isinstance(self.mean, tuple) else self.mean
        return mean * float(_draws(self.law, self.shape or 0.0, seed, worker, batch)[at])


@lru_cache(maxsize=4096)
def _draws(law: str, shape: float, seed: int, worker: int, batch: int) -> Vector:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(STREAM, worker, batch)))
    if law == "exponential":
        return rng.exponential(size=DRAWS_A_BATCH)
    if law == "lognormal":
        return rng.lognormal(-(shape**2) / 2, shape, DRAWS_A_BATCH)
    if law == "pareto":  # NumPy's begins at 0, and the classical one at 1
        return (1 + rng.pareto(shape, DRAWS_A_BATCH)) * (shape - 1) / shape
    return np.ones(DRAWS_A_BATCH)
