"""Anderson's extrapolation of federated Douglas-Rachford, when all clients are active.

The server has every `u_i` and every gap, so the extrapolation asks nothing of the clients.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, namespace
from rayrbc.core.errors import InputError
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import FederatedView
from rayrbc.linalg.fused import dot, fused
from rayrbc.methods.feddr import FedDR
from rayrbc.protocol import Coordinator, Measurement, Setup, Shard
from rayrbc.solvers.anderson import AndersonHistory

LONGEST_MEMORY, SHORTEST_MEMORY = 19, 3  # moves
NUMBERS_REMEMBERED = 2**24  # in moves, and again in the changes of the gaps
DAMPING = 1e-10  # where the gaps hardly change, the best mixture would lie anywhere
TOLERATED_GROWTH = 2.0  # of an extrapolated point's squared gaps, over the epoch's least


@dataclass(frozen=True, kw_only=True)
class AndersonFedDR(FedDR):
    """Federated Douglas-Rachford with Anderson's extrapolation. Its name is `feddr_anderson`.

    It is the default where all clients are active in every round, which it requires. Clients must
    be monotone. The server extrapolates from up to 20 past steps, and undoes an extrapolation that
    makes the residual grow. A round and its stopping test need one round trip to the clients. With
    `l1`, the duality gap needs a second.

    With the local engine on a GPU, the server is on the GPU too, unless the proximal map is your
    own. It then needs room for about 60 vectors for each client. The stopping test comes every
    third round for linear models, and every tenth for other clients, so the history has fewer rows.
    On Ray, and for the other methods, the server is on the host.

    Args:
        resolvent_step: A fixed `β`. By default it adapts, as in [`FedDR`][rayrbc.methods.FedDR].
        relaxation: The factor on each move, above 0 and below 2. The default is 1.5.
        restart: Whether the run restarts after epochs of growing length, which is when `β` adapts.
        local_steps: Unused, because this method refuses stochastic clients.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.AndersonFedDR()
        >>> rayrbc.solve(problem, method).x.round(3)
        array([2.])
    """

    name = "feddr_anderson"
    modes = ("sync",)
    needs_every_reply = True
    accuracy = 3e-3  # the mixture takes small differences of gaps
    serves_on_any_device = True

    def split(self, problem: Federated, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        self.refuse_noise(problem)
        if setup.sampler.marginals.min() < 1 or setup.sampler.wants_constants:
            raise InputError(
                "Anderson's extrapolation needs every client in every round. Use sampling=full, "
                "or algorithm=feddr_secant."
            )
        return super().split(problem, setup)

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        size = problem.blocks * shared.x.shape[0]
        memory = min(max(NUMBERS_REMEMBERED // size, SHORTEST_MEMORY), LONGEST_MEMORY)
        zeros = problem.device.xp.zeros(size, dtype=shared.x.dtype, device=shared.x.device)
        shared.anderson = AndersonHistory(zeros, problem.device, memory)
        super().init(problem, shared, replies)

    def resume(self, problem: FederatedView, shared: State) -> None:
        shared._has_plain = float(shared.least) < math.inf

    def stand_at(self, problem: FederatedView, shared: State, u: Array) -> None:
        super().stand_at(problem, shared, u)
        shared.anderson.forget()
        # The last plain step that was accepted, and the gaps that it came from.
        xp, put = problem.device.xp, problem.device.put
        shared.plain = shared.gaps = xp.reshape(xp.zeros_like(u), (-1,))
        shared.least, shared.is_mixed = put(np.array(math.inf)), put(np.array(False))
        shared._has_plain = False

    def absorb(self, problem: FederatedView, shared: State, replies: list[Array]) -> None:
        """A device is never waited for: what depends on a number there is chosen there."""
        xp, anderson, steps = problem.device.xp, shared.anderson, shared.steps
        given = shared.u, problem.stacked(replies), steps.weights[:, None], steps.of_clients
        plain, gaps = (xp.reshape(rows, (-1,)) for rows in _stepped(*given, shared.relaxation))
        size = dot(gaps, gaps)
        if shared._has_plain:
            moves, is_finite = (plain - shared.plain, gaps - shared.gaps), xp.isfinite(size)
            anderson.remember(*(_chosen(is_finite, move, 0.0) for move in moves))
        is_accepted = xp.logical_not(shared.is_mixed) | (size <= TOLERATED_GROWTH * shared.least)
        shared.plain = u = _chosen(is_accepted, plain, shared.plain)
        shared.gaps, shared._has_plain = _chosen(is_accepted, gaps, shared.gaps), True
        shared.least = _chosen(size < shared.least, size, shared.least)
        # An epoch ends on a plain step, since the next one cannot take an extrapolation back.
        is_ending = self.restart and shared.passes + 1 == shared.epoch_end
        if may_mix := anderson.count > 0 and not is_ending:
            shares = anderson.mixture(shared.gaps, damping=DAMPING).shares
            u = _chosen(is_accepted, anderson.extrapolated(u, shares), u)
        shared.u, shared.is_mixed = xp.reshape(u, (problem.blocks, -1)), is_accepted & may_mix
        self.locate(problem, shared, self.mean_of(problem, shared, shared.u, slice(None)))
        self.end_pass(problem, shared)

    def review(self, problem: FederatedView, shared: State) -> Measurement:
        problem.look_ahead()
        return self.measure(problem, shared)


@fused
def _stepped(
    u: Array, gaps: Array, weights: Array, steps: Array, relaxation: float
) -> tuple[Array, Array]:
    """The plain step, and the gaps in the metric in which it is nonexpansive."""
    return u - relaxation * gaps, gaps * namespace(steps).sqrt(weights / steps)


def _chosen(condition: Any, one: Array, other: Any) -> Array:
    if isinstance(condition, bool | np.bool_):
        return one if condition else other
    return namespace(one).where(condition, one, other)
