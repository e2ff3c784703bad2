"""Matrix games: telling one in an equation, and judging strategies by their exploitability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Matrix, Vector, as_vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.forms.equation.evidence import Evidence
from rayrbc.forms.equation.judge import NOT_FINITE, Criteria, Finding
from rayrbc.forms.equation.yardsticks import SUM_ROUNDING
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.prox import Product, Prox, Simplex, projection
from rayrbc.protocol import Arrays, Judgement


class Game(NamedTuple):
    """`min_x max_y level + xᵀ·payoff·y` over simplices."""

    payoff: Matrix  # dense or CSR
    level: float
    spread: float  # a typical difference between two payoffs, which no outlier inflates

    @classmethod
    def of(cls, payoff: Matrix) -> "Game":
        if scipy.sparse.issparse(payoff):
            level, payoff = 0.0, payoff.tocsr()
            differences = payoff.data
        else:
            level = float(np.quantile(payoff, 0.5, method="lower"))
            differences = payoff = np.subtract(payoff, level, order="C")
        sizes = np.abs(differences[differences != 0])
        # Rounding errors where equal payoffs were meant are no differences.
        sizes = sizes[sizes > SUM_ROUNDING * (abs(level) + sizes.max(initial=0.0))]
        return cls(payoff, level, float(np.median(sizes)) if sizes.size else 1.0)


class Payoffs(Operator):
    """`[Ay, -Aᵀx]` for a game's payoffs less their level."""

    defined_by = ("game.payoff", "game.level")
    cocoercivity = 0.0

    def __init__(self, game: Game) -> None:
        self.game, self.dimension = game, sum(game.payoff.shape)

    def load(self, device: Device) -> "Payoffs":
        return Payoffs(self.game._replace(payoff=device.put(self.game.payoff)))

    def __call__(self, x: Array) -> Array:
        payoff = self.game.payoff
        height = payoff.shape[0]
        return namespace(x).concat([payoff @ x[height:], -(payoff.T @ x[:height])])


def game_in(operator: Operator, prox: Prox | None) -> Game | None:
    """The game, if the operator is `[[0, A], [-Aᵀ, 0]]` on two unit simplices."""
    if isinstance(operator, Payoffs):
        return operator.game
    if not (is_matrix(operator) and type(prox) is Product and len(prox.maps) == 2):
        return None
    if operator.offset.any() or any(type(m) is not Simplex or m.total != 1 for m in prox.maps):
        return None
    matrix, first, second = operator.matrix, prox.partition[0], prox.partition[1]
    if _has_entries(matrix[first, first]) or _has_entries(matrix[second, second]):
        return None
    payoff = matrix[first, second]
    if _has_entries(payoff + matrix[second, first].T):
        return None
    is_full = operator.is_sparse and 2 * payoff.nnz > np.prod(payoff.shape)
    return Game.of(payoff.toarray() if is_full else payoff)


def _has_entries(matrix: Matrix) -> bool:
    return bool((matrix.data if scipy.sparse.issparse(matrix) else matrix).any())


@dataclass(frozen=True, kw_only=True)
class GameCriteria(Criteria):
    """The error is what both players could gain by deviating, over the payoffs' spread."""

    height: int
    width: int
    spread: float
    level: float  # that the operator's values lack
    is_apart: bool  # whether a solution has the strategies as `x` and `y`, or both in `x`

    @classmethod
    def of(cls, game: Game, operator: Operator, posed: Criteria) -> "GameCriteria":
        is_apart, (height, width) = isinstance(operator, Payoffs), game.payoff.shape
        sizes = {"height": height, "width": width, "spread": game.spread}
        return cls(**vars(posed), **sizes, level=game.level * is_apart, is_apart=is_apart)

    def arrays_of(self, x: Vector) -> dict[str, Vector]:
        if self.is_apart:
            return {"x": x[: self.height], "y": x[self.height :]}
        return super().arrays_of(x)

    def point_of(self, arrays: Arrays) -> Vector:
        if not self.is_apart:
            return super().point_of(arrays)
        if "y" not in arrays:
            raise InputError("A game needs both strategies, as {'x': rows, 'y': columns}.")
        x, y = as_vector("x", arrays["x"], self.height), as_vector("y", arrays["y"], self.width)
        return np.concatenate([x, y])

    def probed(
        self, evaluate: Callable[[Vector], Vector], x: Vector, is_glance: bool = False
    ) -> Evidence:
        return Evidence(evaluate(x), *np.zeros((3, 0)))

    def examine(self, x: Vector, evidence_at: Callable[[Vector], Evidence]) -> Finding:
        if not np.isfinite(x).all():
            return NOT_FINITE
        inside = projection(self.prox)(x)
        judgement = self.judgement(inside, evidence_at(inside).values)
        judgement.figures["largest_violation"] = violation = float(np.abs(x - inside).max())
        error = max(judgement.error, violation)
        return Finding(replace(judgement, error=error), error)

    def judgement(self, strategies: Vector, values: Vector) -> Judgement:
        """From the operator's values at strategies that lie on their simplices."""
        losses, gains = values[: self.height], -values[self.height :]
        exploitability = max(float(gains.max() - losses.min()), 0.0)
        value = float(strategies[: self.height] @ losses)
        error = max(exploitability - SUM_ROUNDING * abs(value), 0.0) / self.spread
        return Judgement(error, {"value": value + self.level, "exploitability": exploitability})
