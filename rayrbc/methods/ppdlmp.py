"""Staudigl and Jacquot's privacy-preserving solver for a grid's prices: their Algorithm 3.

    x_i ← argmin cost_i(x) + y·A_i·x + ‖x - x_i‖²_Q/2      for each sampled participant i
    y   ← y + σ·Σ A_i·(the move of x_i)/π_i + σ·(A·x - b)

This is Algorithm 2 with the metric `Q = A_iᵀ·σ·weight·A_i`, so that the step needs of `x_i` only
its last bid `A_i·x_i`. Here `y` is `prices`, and `σ` is `steps`, one for each balance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.errors import check_positive
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.market import rounds
from rayrbc.forms.market.form import Market
from rayrbc.forms.market.responses import Call
from rayrbc.forms.market.views import AGGREGATORS, Bid, MarketBlock, MarketView
from rayrbc.protocol import Coordinator, Setup, Shard
from rayrbc.solvers.restarts import balanced_rows

UNCONTESTED_STEP = 1000.0  # where only the operator bids, a long step holds nobody back
LONE_STEP = 3e4  # with no aggregators at all; from 1e6 on, the cone solver loses accuracy
PASSES_PER_REVIEW = 6


@dataclass(frozen=True, kw_only=True)
class PPDLMP(BlockMethod):
    """The method `ppdlmp`, which finds a grid's prices without pooling the owners' data.

    This is Algorithm 3 of Staudigl and Jacquot, "Random block coordinate methods for inconsistent
    convex optimisation problems". The grid's operator and the aggregators each solve a small cone
    program of their own with Clarabel, and exchange only prices and bids. A bid is the power that a
    party plans to take or supply at each of its buses.

    With two or more workers, the operator has a worker to itself. To check a result, the driver
    asks each worker two things about its parties: how much they could save by other schedules at
    the current prices, and how far they break a limit. To check a proof of infeasibility, it asks
    for the lowest value that their bids can have at the prices in that proof.

    By default a round updates the operator and one aggregator. Any other sampling works too, and
    `full` needs fewer rounds. The method runs on CPUs only, in the mode `sync`.

    Args:
        dual_step: A fixed step `σ` for all prices, in units of price per MW. By default each bus's
            balance of power has its own step, which adapts during the run.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.grid("dlmp15")
        >>> rayrbc.solve(problem, rayrbc.methods.PPDLMP(), sampling="full", tol=1e-3).status
        'converged'
    """

    dual_step: float | None = None

    name = "ppdlmp"
    solves = Market
    modes = ("sync",)

    def __post_init__(self) -> None:
        if self.dual_step is not None:
            check_positive("algorithm.dual_step", self.dual_step)

    def split(self, problem: Market, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        return rounds.split(self, problem, setup)

    def init(self, problem: MarketView, shared: State, replies: list[Any]) -> None:
        public, contested = problem.public, problem.contested
        marginals = np.full(shared.bids.shape, problem.probabilities[0])
        for rows, marginal in zip(problem.rows[1:], problem.probabilities[1:], strict=True):
            marginals[AGGREGATORS, rows] = marginal
        # Ξ ⪯ blkdiag(A_iᵀ·weight·A_i). Aggregators share rows with the operator alone.
        overlap = contested * (problem.most_in_a_round > 1) / marginals.max(axis=0)
        shared._marginals, shared._weights = marginals, 1 / marginals + overlap
        shared.steps = np.where(contested, 1.0, UNCONTESTED_STEP if contested.any() else LONE_STEP)
        if self.dual_step is not None:
            shared.steps[:] = self.dual_step * public.power_unit / public.price_unit
        # Everybody bids once, which gives a start within all limits.
        problem.record(problem.ask_everybody(self.announce(problem, shared)))
        shared.average = problem.imbalance
        shared.averaged, shared.reviews = 1 / problem.probabilities.min(), 0

    def announce(self, problem: MarketView, shared: State) -> Callable[[int], Call]:
        """A participant is told of its own buses only."""

        def call(block: int) -> Call:
            at = _, rows = problem.place_of(block)
            stiffness = shared.steps[rows] * shared._weights[at]
            return Call(shared.prices[rows], stiffness, anchor=shared.bids[at])

        return call

    def update(self, block: MarketBlock, own: State, message: Call) -> Bid:
        """The participant keeps its new schedule, and sends its bid."""
        own.x = block.best_schedule(message)
        amounts = block.coupling @ own.x
        quotes = message.prices + message.stiffness * (amounts - message.anchor)
        return Bid(block.number, amounts, quotes)

    def absorb(self, problem: MarketView, shared: State, replies: list[Bid]) -> None:
        """The prices rise where demand exceeds supply."""
        before, imbalance = shared.bids.copy(), problem.imbalance
        problem.record(replies)
        # In expectation, the move of the bids if everybody had answered.
        moves = ((shared.bids - before) / shared._marginals).sum(axis=0)
        shared.prices += shared.steps * (moves + problem.imbalance)
        shared.average += (imbalance + moves - shared.average) / shared.averaged
        shared.averaged += 1

    def rounds_until_review(self, problem: MarketView, shared: State) -> int:
        passes = PASSES_PER_REVIEW if problem.contested.any() else 1
        return passes * max(problem.rounds_per_pass, round(0.5 / problem.probabilities.min()))

    def review(self, problem: MarketView, shared: State) -> None:
        """Balance each contested row's step between the moves of its bids and of its price."""
        if self.dual_step is None and (rows := problem.contested).any():
            bids, prices = problem.moves
            sizes = np.linalg.norm(np.sqrt(shared._weights / shared._marginals) * bids, axis=0)
            changes = sizes[rows], prices[rows]
            shared.steps[rows] = balanced_rows(shared.steps[rows], *changes, shared.reviews)
        shared.reviews += 1
