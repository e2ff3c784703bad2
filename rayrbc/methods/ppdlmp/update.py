"""One round of PPDLMP: Staudigl and Jacquot's Algorithm 2, which on a grid is their Algorithm 3.

    x_i ← argmin cost_i(x) + y·A_i·x + ‖x - x_i‖²_Q/2      for each sampled participant i
    y   ← y + σ·Σ A_i·(the move of x_i)/π_i + σ·(A·x - b)

The metric is `Q = A_iᵀ·σ·weight·A_i`, so the step needs of `x_i` only its last bid `A_i·x_i`.
Here `y` is `prices`, `σ` is `steps` (one for each balance), `π` is `marginals` and `b` is `rhs`.
`bids` and `marginals` have two rows: the operator's, and those of all aggregators.
"""

from rayrbc.core.arrays import Vector
from rayrbc.forms.market.responses import Call, Responder


def call_for_bid(prices: Vector, steps: Vector, weights: Vector, last_bid: Vector) -> Call:
    """The exchange tells a sampled participant the prices at its own buses."""
    return Call(prices=prices, stiffness=steps * weights, anchor=last_bid)


def answer(responder: Responder, call: Call) -> tuple[Vector, Vector]:
    """The participant keeps its new schedule, and sends its bid."""
    schedule = responder.best_schedule(call)
    return schedule, responder.participant.coupling @ schedule


def extrapolation(bids: Vector, last_bids: Vector, marginals: Vector) -> Vector:
    """In expectation, the move of the bids if everybody had answered."""
    return ((bids - last_bids) / marginals).sum(axis=0)


def next_prices(prices: Vector, steps: Vector, moves: Vector, bids: Vector, rhs: Vector) -> Vector:
    """The exchange raises the prices where demand exceeds supply. `moves` is the extrapolation."""
    imbalance = bids.sum(axis=0) - rhs
    return prices + steps * (moves + imbalance)
