"""The owner of some rows of a map."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import Saved
from rayrbc.methods.rootfinding.rounds_shard import Changes, RoundsShard
from rayrbc.pieces.operators.base import FixedPoint, Operator

UNDEFINED = (ValueError, ArithmeticError, AssertionError)


class Trial(NamedTuple):
    x: Vector
    is_guess: bool  # or else the map's own steps lead here, and its errors are the user's to see


class Forgiving(Operator):
    """A `FixedPoint` that is NaN where its map raises. The solver may have left the domain."""

    def __init__(self, inner: Operator) -> None:
        self.inner, self.dimension = inner, inner.dimension

    def __call__(self, x: Array) -> Array:
        return self.block(x, slice(0, self.dimension))

    def block(self, x: Array, rows: slice) -> Array:
        return _or_nan(lambda: self.inner.blocks(x, [rows]), x[rows], UNDEFINED)

    def image(self, x: Array, rows: slice, is_guess: bool) -> Array:
        def compute() -> Array:
            if type(self.inner) is FixedPoint:  # a subclass may have its own `__call__`
                return self.inner.image(x, rows)
            return x[rows] - self.inner.blocks(x, [rows])

        return _or_nan(compute, x[rows], UNDEFINED if is_guess else (OverflowError,))

    @property
    def by_block(self) -> bool:
        return self.inner.by_block

    def objective(self, x: Array) -> float | None:
        return self.inner.objective(x)

    def restrict(self, rows: slice) -> "Forgiving":
        return Forgiving(self.inner.restrict(rows))

    def load(self, device: Device) -> "Forgiving":
        return Forgiving(self.inner.load(device))


def _or_nan(
    compute: Callable[[], Array], like: Array, errors: tuple[type[Exception], ...]
) -> Array:
    try:
        with np.errstate(all="ignore"):
            return compute()
    except InputError:
        raise
    except errors:
        return like * np.nan


class MapShard(RoundsShard):
    """Serves the map's own steps, and ARCOG's rounds if those come to be needed."""

    given: Forgiving

    @property
    def saved(self) -> Saved:  # type: ignore[override]
        return RoundsShard.saved if hasattr(self, "history") else {}

    def update(self, message: Trial | Changes, blocks: Indices) -> Vector:
        return (
            self.image(message) if isinstance(message, Trial) else super().update(message, blocks)
        )

    def image(self, trial: Trial) -> Vector:
        """Its rows of `T(x)`."""
        image = self.given.image(self.device.put(trial.x), self.span, trial.is_guess)
        return np.array(self.device.get(image), float)
