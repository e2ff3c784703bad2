"""Matrix games: telling one in an equation, and judging strategies by their exploitability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from rayrbc.core.arrays import Array, Device, Indices, Matrix, Vector, as_vector, namespace
from rayrbc.core.errors import InputError
from rayrbc.forms.equation.criteria import NOT_FINITE, Criteria, Finding
from rayrbc.forms.equation.dominance import undominated
from rayrbc.forms.equation.evidence import Evidence
from rayrbc.forms.equation.scales import ALIKE, SUM_ROUNDING
from rayrbc.pieces.operators.affine import is_matrix
from rayrbc.pieces.operators.base import Operator
from rayrbc.pieces.operators.probes import Map
from rayrbc.pieces.prox import Product, Prox, Simplex, projection
from rayrbc.protocol import Arrays, Judgement


class Game(NamedTuple):
    """`min_x max_y level + xᵀ·payoff·y` over simplices."""

    payoff: Matrix  # dense or CSR
    level: float
    spread: float  # a typical difference between two payoffs, which no outlier inflates
    largest: float  # such difference
    moves: tuple[Indices, Indices]  # the rows and columns worth playing, which the above describe

    @classmethod
    def of(cls, payoff: Matrix) -> "Game":
        payoff = _dense_if_full(payoff)
        rows, columns, kept = undominated(payoff)
        level, sizes = _level_and_differences(_dense_if_full(kept))
        if not sizes.size:
            sizes = _level_and_differences(payoff)[1]
        spread = float(np.median(sizes)) if sizes.size else 1.0
        if scipy.sparse.issparse(payoff):
            level = 0.0
        else:
            payoff = np.subtract(payoff, level, order="C")
        return cls(payoff, level, spread, float(sizes.max(initial=spread)), (rows, columns))


def _dense_if_full(payoff: Matrix) -> Matrix:
    """Only a dense matrix can have a constant taken off."""
    if not scipy.sparse.issparse(payoff):
        return payoff
    return payoff.toarray() if 2 * payoff.nnz > np.prod(payoff.shape) else payoff.tocsr()


def _level_and_differences(payoff: Matrix) -> tuple[float, Vector]:
    if scipy.sparse.issparse(payoff):
        level, sizes = 0.0, np.abs(payoff.data)
    else:
        # The value lies between what each player can secure by a single move.
        secured = payoff.min(axis=0).max(), payoff.max(axis=1).min()
        level = float(np.clip(np.quantile(payoff, 0.5, method="lower"), *secured))
        sizes = np.abs(payoff - level)
    # Rounding errors where equal payoffs were meant are no differences.
    return level, sizes[sizes > SUM_ROUNDING * (abs(level) + sizes.max(initial=0.0))]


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
    return Game.of(payoff)


def _has_entries(matrix: Matrix) -> bool:
    return bool((matrix.data if scipy.sparse.issparse(matrix) else matrix).any())


@dataclass(frozen=True, kw_only=True)
class GameCriteria(Criteria):
    """The error is what both players could gain by deviating, over what is at stake."""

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

    def probed(self, evaluate: Map, x: Vector, *_: object, **__: object) -> Evidence:
        """A game is judged by its values alone."""
        return Evidence(evaluate(x), *np.zeros((3, 0)))

    def judge(
        self, x: Vector, examine: Callable[[Vector], Finding], *_: object, **__: object
    ) -> Judgement:
        """A game's error is no residual, and distant strategies may be as good."""
        return examine(x).judgement

    def examine(self, x: Vector, evidence_at: Callable[[Vector], Evidence]) -> Finding:
        if not np.isfinite(x).all():
            return NOT_FINITE
        inside = projection(self.prox)(x)
        values = evidence_at(inside).values
        judgement = self.judgement(inside, values, lambda point: evidence_at(point).values)
        judgement.figures["largest_violation"] = violation = float(np.abs(x - inside).max())
        error = max(judgement.error, violation)
        return Finding(replace(judgement, error=error), error)

    def judgement(
        self, strategies: Vector, values: Vector, evaluate: Callable[[Vector], Vector]
    ) -> Judgement:
        """Of strategies that lie on their simplices, and the operator's values there."""
        exploitability = self.exploitability(values)
        value = float(strategies[: self.height] @ values[: self.height])
        if error := max(exploitability - SUM_ROUNDING * abs(value), 0.0):
            error /= min(self.spread, ALIKE * self._stake(strategies, values, evaluate))
        return Judgement(error, {"value": value + self.level, "exploitability": exploitability})

    def exploitability(self, values: Vector) -> float:
        """From the operator's values."""
        return max(0.0 - float(values[self.height :].min() + values[: self.height].min()), 0.0)

    def _stake(
        self, strategies: Vector, values: Vector, evaluate: Callable[[Vector], Vector]
    ) -> float:
        """The mean difference that it makes to leave the likeliest pair of moves.

        Only played moves and best replies count, so penalties on the others cannot inflate it.
        """
        sides = np.split(np.arange(strategies.size), [self.height])
        likeliest = [side[strategies[side].argmax()] for side in sides]
        pure, weights = np.zeros_like(strategies), strategies.copy()
        pure[likeliest] = 1.0
        weights[[side[values[side].argmin()] for side in sides]] += 1.0
        payoffs = evaluate(pure)
        own = np.repeat(payoffs[likeliest], [self.height, self.width])
        differences = np.abs(payoffs - own)
        weights *= differences > SUM_ROUNDING * (abs(self.level) + np.abs(own))
        return float(np.average(differences, weights=weights)) if weights.any() else self.spread
