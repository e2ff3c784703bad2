"""A shard of a market. Prices come in and bids go out; costs and limits stay."""

from typing import NamedTuple

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.market.judge import Appraisal, Panel
from rayrbc.forms.market.parties import Participant
from rayrbc.forms.market.responses import Call, Unsolved
from rayrbc.methods.ppdlmp.update import answer
from rayrbc.protocol import Shard


class Failure(NamedTuple):
    """Sent in place of a bid."""

    status: str  # Clarabel's
    causes: list[str]  # the limits that contradict each other, if that is the status


class Bidders(Shard):
    """Some participants, and their present schedules."""

    saved = keys("x")

    def __init__(self, first_block: int, participants: list[Participant]) -> None:
        self.first_block, self.participants = first_block, participants

    def load(self) -> None:
        self.panel = Panel(self.first_block, self.participants)
        self.units = np.concatenate([participant.units for participant in self.participants])
        self.x = np.zeros(len(self.units))

    def update(self, message: list[Call], blocks: Indices) -> list[Vector | Failure]:
        return [
            self._bid(block, call) for block, call in zip(blocks.tolist(), message, strict=True)
        ]

    def _bid(self, block: int, call: Call) -> Vector | Failure:
        try:
            self.x[self.panel.spans[block]], bid = answer(self.panel.responders[block], call)
        except Unsolved as step:
            return Failure(step.status, self.panel.blamed(block, step.limits))
        return bid

    def cost(self) -> float:
        """The total cost of the present schedules, for the reported objective."""
        pairs = zip(self.participants, self.panel.spans.values(), strict=True)
        return sum(participant.cost(self.x[span]) for participant, span in pairs)

    def schedules(self) -> Vector:
        return self.units * self.x

    def appraise(self, schedules: Vector, prices: Vector) -> Appraisal:
        return self.panel.appraise(schedules, prices)

    def lowest(self, direction: Vector) -> tuple[float, list[str]]:
        return self.panel.lowest(direction)
