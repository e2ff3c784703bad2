"""What the user sees of a program that has auxiliary variables and rows."""

from collections.abc import Sequence
from dataclasses import dataclass

from rayrbc.core.arrays import Vector
from rayrbc.protocol import Solution


@dataclass(frozen=True)
class Answer:
    """The user's variables and rows come first."""

    size: int
    rows: int
    notes: list[str]
    sign: float = 1.0  # -1 if the user maximises
    constant: float = 0.0
    row_names: Sequence[str] = ()

    @property
    def objective_shift(self) -> float:
        """The constant of the objective that is minimised."""
        return self.sign * self.constant

    def objective(self, minimised: float) -> float:
        return self.sign * minimised + self.constant

    def solution(self, x: Vector, y: Vector, **others: Vector) -> Solution:
        arrays = {"x": x[: self.size], "y": y[: self.rows], **others}
        arrays |= {"lifted": x} if self.size < len(x) else {}
        arrays |= {"lifted_y": y} if self.rows < len(y) else {}
        return Solution(arrays, notes=self.notes)

    def listed(self, rows: Sequence[int]) -> str:
        if self.row_names:
            return ", ".join(self.row_names[row] for row in rows)
        return f"{', '.join(str(row + 1) for row in rows)} (counting from 1)"
