"""The parts of a composite problem as a whole, wherever they are."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Concatenate

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.protocol import Answer, Arguments


@dataclass(frozen=True)
class Parts:
    """Calls the owners of the columns. Each reaches a window of the rows."""

    ask_each: Callable[[Any, Mapping[int, tuple[Any, ...]]], list[Any]]
    windows: list[slice]
    height: int

    @property
    def reach_all_rows(self) -> bool:
        return self.windows[0].stop is None

    def ask(
        self,
        action: Callable[Concatenate[Any, Arguments], Answer],
        *arguments: Arguments.args,
        **never: Arguments.kwargs,
    ) -> list[Answer]:
        return self.ask_each(action, dict.fromkeys(range(len(self.windows)), arguments))

    def scatter(
        self,
        action: Callable[Concatenate[Any, Vector, Arguments], Answer],
        vector: Vector,
        /,
        *arguments: Arguments.args,
        **never: Arguments.kwargs,
    ) -> list[Answer]:
        """Call each part with its own rows of `vector`."""
        calls = {at: (vector[rows], *arguments) for at, rows in enumerate(self.windows)}
        return self.ask_each(action, calls)

    def deal(
        self, action: Callable[[Any, Vector], Answer], vector: Vector, sizes: list[int]
    ) -> list[Answer]:
        """Call each part with the next so many entries of `vector`."""
        pieces = np.split(vector, np.cumsum(sizes[:-1])) if len(sizes) > 1 else [vector]
        return self.ask_each(action, {at: (piece,) for at, piece in enumerate(pieces)})

    def gather(self, vectors: list[Vector], base: Vector | float = 0.0) -> Vector:
        """The sum of a vector from each part."""
        total = np.empty(self.height)
        total[:] = base
        for rows, vector in zip(self.windows, vectors, strict=True):
            total[rows] += vector
        return total
