"""Anderson's extrapolation of federated Douglas-Rachford, when all clients are active.

The server has every `u_i` and every gap, so the extrapolation asks nothing of the clients.
"""

import math
from dataclasses import dataclass

import numpy as np

from rayrbc.core.arrays import Device, Vector
from rayrbc.core.errors import InputError
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import FederatedView
from rayrbc.methods.feddr import FedDR
from rayrbc.protocol import Coordinator, Measurement, Setup, Shard
from rayrbc.solvers.anderson import AndersonHistory

LONGEST_MEMORY, SHORTEST_MEMORY = 19, 3  # moves
NUMBERS_REMEMBERED = 2**24  # in moves, and again in the changes of the gaps
DAMPING = 1e-10  # where the gaps hardly change, the best mixture would lie anywhere
TOLERATED_GROWTH = 2.0  # of an extrapolated point's squared gaps, over the epoch's least


@dataclass(frozen=True, kw_only=True)
class AndersonFedDR(FedDR):
    """Federated Douglas-Rachford whose steps are mixed by Anderson's extrapolation.

    It is the default where all clients are active in every round.
    """

    name = "feddr_anderson"
    modes = ("sync",)
    accuracy = 3e-3  # the mixture takes small differences of gaps

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if setup.sampler.marginals.min() < 1 or setup.sampler.wants_constants:
            raise InputError(
                "Anderson's extrapolation needs every client in every round. Use sampling=full, "
                "or algorithm=feddr_secant."
            )
        return super().split(problem, setup)

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        size = problem.blocks * len(shared.x)
        memory = min(max(NUMBERS_REMEMBERED // size, SHORTEST_MEMORY), LONGEST_MEMORY)
        shared.anderson = AndersonHistory(np.zeros(size), Device(), memory)
        super().init(problem, shared, replies)

    def stand_at(self, problem: FederatedView, shared: State, u: Vector) -> None:
        super().stand_at(problem, shared, u)
        shared.anderson.forget()
        # The last plain step that was accepted, and the gaps that it came from.
        shared.plain, shared.gaps = np.zeros((2, u.size))
        shared.least, shared.is_mixed = math.inf, False

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        gaps, anderson = problem.stacked(replies), shared.anderson
        plain = (shared.u - shared.relaxation * gaps).ravel()
        gaps = (gaps * np.sqrt(problem.weights[:, None] / shared.steps.of_clients)).ravel()
        if (size := float(gaps @ gaps)) + shared.least < math.inf:
            anderson.remember(plain - shared.plain, gaps - shared.gaps)
        if is_accepted := not shared.is_mixed or size <= TOLERATED_GROWTH * shared.least:
            shared.plain, shared.gaps, shared.least = plain, gaps, min(shared.least, size)
        # An epoch ends on a plain step, since the next one cannot take an extrapolation back.
        is_ending = self.restart and shared.passes + 1 == shared.epoch_end
        shared.is_mixed = is_accepted and anderson.count > 0 and not is_ending
        u = shared.plain
        if shared.is_mixed:
            u = anderson.extrapolated(u, anderson.mixture(gaps, damping=DAMPING).shares)
        shared.u = u.reshape(problem.blocks, -1)
        self.locate(problem, shared, self.mean_of(problem, shared, shared.u, slice(None)))

    def review(self, problem: FederatedView, shared: State) -> Measurement:
        problem.look_ahead()
        return super().review(problem, shared)
