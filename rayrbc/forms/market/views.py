"""What a block method sees of a `Market`.

The state begins with `own.x`, and with `prices`, `bids` and `quotes`. The last two have two rows:
the operator's entries, and those of all aggregators. The method adds `average`, the imbalance of
its averaged iterate. `announce` returns a function, which gives each sampled block's own message.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Indices, Matrix, Vector
from rayrbc.forms.blocks.views import Block, View
from rayrbc.forms.market.parties import PublicView
from rayrbc.forms.market.responses import Call, Responder
from rayrbc.protocol import Shard

OPERATOR, AGGREGATORS = 0, 1


class Bid(NamedTuple):
    """The KKT conditions say that the bids balance and that the quotes agree."""

    block: int
    amounts: Vector
    quotes: Vector  # the prices at which these amounts are the participant's best


@dataclass(frozen=True)
class MarketBlock(Block):
    _responder: Responder

    @property
    def coupling(self) -> Matrix:
        """`A_i`, on the participant's own rows."""
        return self._responder.participant.coupling

    def best_schedule(self, call: Call) -> Vector:
        return self._responder.best_schedule(call)


@dataclass(frozen=True)
class MarketView(View):
    public: PublicView
    rows: list[Indices]  # of each block
    contested: NDArray[np.bool_]  # the rows on which an aggregator bids
    most_in_a_round: int
    rounds_per_pass: int

    @property
    def imbalance(self) -> Vector:
        return np.asarray(self._coordinator.shared.bids.sum(axis=0) - self.public.rhs)

    @property
    def moves(self) -> tuple[Vector, Vector]:
        """Of the bids and of the prices, since the last review."""
        market, shared = self._coordinator, self._coordinator.shared
        return shared.bids - market.reviewed_bids, shared.prices - market.reviewed_prices

    def place_of(self, block: int) -> tuple[int, Indices]:
        """Of its entries in `bids` and `quotes`."""
        return min(block, AGGREGATORS), self.rows[block]

    def record(self, bids: list[Bid]) -> None:
        for block, amounts, quotes in bids:
            self._coordinator.shared.bids[self.place_of(block)] = amounts
            self._coordinator.shared.quotes[self.place_of(block)] = quotes

    def ask_everybody(self, call: Callable[[int], Call]) -> list[Bid]:
        """Their replies, outside any round."""
        market, owned = self._coordinator, self._coordinator.setup.owned
        calls = {at: ((0, list(map(call, own))), np.array(own)) for at, own in enumerate(owned)}
        answers = market.team.ask_each(Shard.update, calls)
        return list(market.without_failures([one for part in answers for one in part]))
