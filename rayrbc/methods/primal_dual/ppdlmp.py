"""The privacy-preserving solver for distribution locational marginal prices (Algorithm 3)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayrbc.arrays import Vector, as_vector
from rayrbc.errors import InputError, check_positive
from rayrbc.methods.primal_dual.bidders import Bidders
from rayrbc.methods.primal_dual.exchange import Exchange
from rayrbc.methods.primal_dual.market import Market
from rayrbc.protocol import Coordinator, Method, Setup, Shard


@dataclass(frozen=True, kw_only=True)
class PPDLMP(Method):
    """Algorithm 2 on a grid. By default a round moves the operator and one aggregator.

    Each block's metric is a multiple of `A_iᵀA_i`, and Clarabel solves its step.

    Args:
        dual_step: A fixed `σ` for all balance equations, in price per MW. By default each has
            its own, which adapts.
    """

    dual_step: float | None = None

    name: ClassVar = "ppdlmp"
    solves: ClassVar = Market

    def __post_init__(self) -> None:
        if self.dual_step is not None:
            check_positive("algorithm.dual_step", self.dual_step)

    def split(self, problem: Market, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if not setup.device.on_host:
            raise InputError(
                "ppdlmp solves its steps with Clarabel, which runs on the CPU. "
                "Use engine.device=cpu."
            )
        members = problem.participants
        rows = [member.rows for member in members]
        shards: list[Shard] = [Bidders(o.start, members[o.start : o.stop]) for o in setup.owned]
        return Exchange(setup, problem.ledger, rows, _start(problem, setup), self.dual_step), shards


def _start(problem: Market, setup: Setup) -> tuple[Vector, Vector]:
    """The first prices, and the bids from which the first steps are taken."""
    ledger, members, size = problem.ledger, problem.participants, len(problem.ledger.rhs)
    prices, bids = ledger.usual_prices.copy(), np.array([ledger.rhs, np.zeros(size)])
    if "y" in setup.start:
        prices = as_vector("The start's y", setup.start["y"], size) / ledger.price_unit
    if "x" in setup.start:
        ends = np.cumsum([len(member.units) for member in members])
        schedules = np.split(as_vector("The start's x", setup.start["x"], ends[-1]), ends[:-1])
        for block, (member, x) in enumerate(zip(members, schedules, strict=True)):
            bids[min(block, 1), member.rows] = member.coupling @ (x / member.units)
    return prices, bids
