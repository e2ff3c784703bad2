"""Zero-sum games of two players, from a matrix of payoffs."""

from collections.abc import Sequence
from typing import Any

from rayrbc.forms.equation.form import BLOCKS, Equation
from rayrbc.forms.equation.game import Game, Payoffs
from rayrbc.pieces.prox import Product, Simplex
from rayrbc.problems.equations.sizes import filled_matrix


def matrix_game(
    payoff: Any, *, blocks: int | Sequence[int] | None = None, header: bool | None = None
) -> Equation:
    """`min_x max_y xᵀAy` over mixed strategies, so `payoff` is what the row player pays.

    The solution holds `x` for the rows and `y` for the columns. The summary has the game's `value`
    and the `exploitability`, `max(Aᵀx) - min(Ay)`.

    Args:
        payoff: A dense or sparse matrix, or the path of one.
        blocks: Their number, or the list of their sizes, over the rows and then the columns.
        header: Whether a table's first row is one; by default the rows below it must tell.
    """
    game = Game.of(filled_matrix("payoff", payoff, header))
    strategies = Product([(Simplex(), size) for size in game.payoff.shape])
    if blocks is None:
        blocks = min(BLOCKS, sum(game.payoff.shape))
    problem = Equation(Payoffs(game), strategies, blocks=blocks)
    problem.work = 2 * game.payoff.size
    return problem
