"""The problem form that PPDLMP solves: an operator and aggregators, tied by balance equations."""

import numpy as np

from rayrbc.core.arrays import as_vector
from rayrbc.core.blocks import shares
from rayrbc.core.errors import InputError
from rayrbc.forms.market.judge import Participants, judge
from rayrbc.forms.market.parties import Participant, PublicView
from rayrbc.protocol import Arrays, Judgement, Problem
from rayrbc.samplings.distributions import Full, Sampling, Sets


class Market(Problem):
    """Block 0 is the operator, who bids on every row. No two aggregators share a row."""

    default_method = "ppdlmp"
    default_tol = 1e-6  # the steps themselves are solved to about 1e-7
    movable = False

    def __init__(self, participants: list[Participant], public: PublicView) -> None:
        self.participants, self.public = participants, public
        self.blocks = len(participants)

    def default_sampling(self) -> Sampling:
        """The operator and one aggregator."""
        return Sets([[0, a] for a in range(1, self.blocks)]) if self.blocks > 1 else Full()

    def judge(self, arrays: Arrays) -> Judgement:
        if "y" not in arrays:
            raise InputError("To judge a market's x, its prices are needed too, as y.")
        size = sum(len(participant.units) for participant in self.participants)
        x = as_vector("The solution's x", arrays["x"], size)
        return judge(self.public, arrays, Participants(0, self.participants), x)

    def shares(self, workers: int) -> list[range]:
        """With more than one worker, the operator has its own, which sees no aggregator's data."""
        if workers == 1:
            return [range(self.blocks)]
        others = shares(self.blocks - 1, np.ones(workers - 1).tolist())
        return [range(1), *(range(part.start + 1, part.stop + 1) for part in others)]
