"""The privacy-preserving solver for distribution locational marginal prices (Algorithm 3)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rayrbc.core.arrays import Vector, as_vector
from rayrbc.core.errors import InputError, check_positive
from rayrbc.forms.market.form import Market
from rayrbc.methods.ppdlmp.bidders import Bidders
from rayrbc.methods.ppdlmp.exchange import Exchange
from rayrbc.protocol import Coordinator, Method, Setup, Shard


@dataclass(frozen=True, kw_only=True)
class PPDLMP(Method):
    """Algorithm 2 on a grid. By default a round moves the operator and one aggregator.

    Each block's metric is a multiple of `A_iᵀA_i`, and Clarabel solves its step. The update
    is in `update.py`.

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
        participants = problem.participants
        rows = [participant.rows for participant in participants]
        shards: list[Shard] = [
            Bidders(o.start, participants[o.start : o.stop]) for o in setup.owned
        ]
        ends = np.cumsum([len(participant.units) for participant in participants])
        cuts, start = ends[[owned.stop - 1 for owned in setup.owned[:-1]]], _start(problem, setup)
        return Exchange(setup, problem.public, rows, cuts, start, self.dual_step), shards


def _start(problem: Market, setup: Setup) -> tuple[Vector, Vector]:
    """The first prices, and the bids from which the first steps are taken."""
    public, participants, size = problem.public, problem.participants, len(problem.public.rhs)
    prices, bids = public.usual_prices.copy(), np.array([public.rhs, np.zeros(size)])
    if "y" in setup.start:
        prices = as_vector("The start's y", setup.start["y"], size) / public.price_unit
    if "x" in setup.start:
        ends = np.cumsum([len(participant.units) for participant in participants])
        schedules = np.split(as_vector("The start's x", setup.start["x"], ends[-1]), ends[:-1])
        for block, (participant, x) in enumerate(zip(participants, schedules, strict=True)):
            bids[min(block, 1), participant.rows] = participant.coupling @ (x / participant.units)
    return prices, bids
