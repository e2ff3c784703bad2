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
    """The zero-sum game `min_x max_y xᵀAy` over mixed strategies.

    The solution holds the row player's strategy `x` and the column player's `y`. The summary has
    the game's `value` and the `exploitability`, `max(Aᵀx) - min(Ay)`. The default method is `PDHG`,
    whose workers each hold a share of the rows. From time to time it solves the smaller game on the
    moves that are played, by least squares or SciPy's HiGHS, and adopts that solution if it is
    clearly better.

    `stop.tol` bounds the exploitability divided by the spread of the payoffs, which is their median
    absolute deviation. So adding a constant to all payoffs changes nothing.

    Two rules keep a huge penalty on a forbidden move from inflating the spread. First, a move is
    left out, and never played, if it is dominated by the move with the best worst case. Second, the
    spread is capped at 30 times the mean change in payoff when a player switches from their
    likeliest move to another played move or to a best reply.

    Args:
        payoff: The matrix `A` of what the row player pays, dense or sparse, or the path of one. If
            it is sparse, the rows plus the columns may number 1,000,000, or four times the stored
            entries if that is more.
        blocks: The number of blocks (by default at most 50), or the list of their sizes. They
            divide the rows followed by the columns.
        header: Whether the first row of a table holds the names of its columns. By default this is
            inferred from the rows below it.

    Returns:
        The problem, to pass to `solve`.

    Examples:
        >>> import rayrbc
        >>> payoff = [[0, 1, -1], [-1, 0, 2], [1, -2, 0]]
        >>> rayrbc.solve(rayrbc.problems.matrix_game(payoff)).x.round(4)
        array([0.5 , 0.25, 0.25])
    """
    game = Game.of(filled_matrix("payoff", payoff, header))
    strategies = Product([(Simplex(), size) for size in game.payoff.shape])
    if blocks is None:
        blocks = min(BLOCKS, sum(game.payoff.shape))
    problem = Equation(Payoffs(game), strategies, blocks=blocks)
    problem.work = 2 * game.payoff.size
    return problem
