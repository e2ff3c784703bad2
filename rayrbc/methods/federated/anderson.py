"""Anderson's extrapolation of Douglas-Rachford steps, for rounds in which every client is active.

Each client keeps its last steps and gaps, and sends the gaps' inner products with its reply. From
their sum the server finds the mix of those steps whose gap should be least, and sends the
coefficients with the next point. So it takes no round of its own, and few bytes.

A review fetches the next round's replies too, so that the two cost one exchange.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Indices, Vector, like, namespace
from rayrbc.core.saved import keys
from rayrbc.forms.federated.panel import joined
from rayrbc.methods.aids.anderson import mixture_for
from rayrbc.methods.federated.splitting import SplittingServer
from rayrbc.methods.federated.splitting_shard import SplittingShard

ACCURACY = 1e-3  # of a local solve; the mix takes small differences of gaps
LONGEST_MEMORY, SHORTEST_MEMORY = 20, 4
NUMBERS_REMEMBERED = 2**24  # by all clients together, in steps and again in gaps
NEARLY_DONE = 3.0  # times the tolerance; the next round may then not be needed
TOLERATED_GROWTH = 2.0  # of an extrapolated point's squared gap, over the epoch's least


def memory(clients: int, dimension: int) -> int:
    return max(SHORTEST_MEMORY, min(LONGEST_MEMORY, NUMBERS_REMEMBERED // (clients * dimension)))


class Message(NamedTuple):
    point: Vector
    mix: Vector
    slot: int  # where this round's step and gap go


class AndersonShard(SplittingShard):
    """A history that outweighs the clients' data `is_apart`: it is not on their device."""

    saved = SplittingShard.saved | keys("images", "gaps")

    def __init__(self, relaxation: float, clients: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.relaxation, self.clients = relaxation, clients

    def positions(self, active: Indices, phase: Vector) -> Array:
        return self._recalled(self.images, phase)

    def stand_at(self, positions: Array) -> None:
        count, dimension = positions.shape
        if not hasattr(self, "images"):
            shape = (count, memory(self.clients, dimension), dimension)
            self.is_apart = not self.device.on_host and 2 * math.prod(shape) > self.group.entries
            self.store = Device() if self.is_apart else self.device
            self.images, self.gaps = (self.store.put(np.zeros(shape)) for _ in range(2))
        self.images[:, 0, :], self.gaps[:, 0, :] = self._stored(positions), 0.0

    def _stored(self, rows: Array) -> Array:
        return self.device.get(rows) if self.is_apart else rows

    def _recalled(self, history: Array, mix: Vector) -> Array:
        mixed = _mixed(history, mix)
        return self.device.put(mixed) if self.is_apart else mixed

    def update(self, message: Message, blocks: Indices) -> tuple[Vector, Vector]:
        reply = self.propose(message)
        self.accept()
        return reply

    def totals_and_proposal(self, z: Vector, message: Message) -> tuple[Any, Any]:
        return self.group.totals(z), self.propose(message)

    def accept(self) -> None:
        slot, images, gaps = self.proposed
        self.images[:, slot, :], self.gaps[:, slot, :] = images, gaps

    def propose(self, message: Message) -> tuple[Vector, Vector]:
        """A round's reply. Nothing that is saved changes before `accept`."""
        xp, (point, mix, slot) = self.store.xp, message
        u = self._recalled(self.images, mix)
        gaps = self.solve(self.everyone, point, u, self._recalled(self.gaps, mix), ACCURACY)
        images, scaled = u - self.relaxation * gaps, gaps / self.steps
        reply = self.for_server(self.everyone, images)
        if self.is_apart:
            images, gaps, scaled = self.device.get(self.device.xp.stack([images, gaps, scaled]))
        self.proposed, filled = (slot, images, gaps), max(len(mix), slot + 1)
        products = xp.sum(scaled[:, None, :] * self.gaps[:, :filled, :], axis=2)
        products[:, slot] = xp.sum(scaled * gaps, axis=1)
        return reply, self.store.get(products)


class AndersonServer(SplittingServer):
    saved = SplittingServer.saved | keys("images", "gram", "mix", "count", "trusted", "least")
    proposals: list[Any] | None = None

    @property
    def mean(self) -> Vector:
        return _mixed(self.images[None], self.mix)[0]

    def phase(self) -> Vector:
        return self.mix

    def stand_at(self, mean: Vector) -> None:
        size = memory(len(self.weights), len(mean))
        self.images, self.gram = np.zeros((size, len(mean))), np.zeros((size, size))
        self.images[0], self.mix = mean, np.ones(1)
        self.count, self.trusted, self.least = 0, 0, np.inf
        self.proposals = None

    def message(self) -> Message:
        return Message(self.point, self.mix, self.count % len(self.images))

    def totals_for_review(self, z: Vector) -> tuple[Vector, Vector]:
        if self.headway.lows[0] <= NEARLY_DONE * self.setup.tol:
            return super().totals_for_review(z)
        answers = self.team.ask(AndersonShard.totals_and_proposal, z, self.message())
        self.proposals = [proposal for _, proposal in answers]
        rows, values = joined([totals for totals, _ in answers])
        return rows, values

    def answers_in_hand(self) -> list[Any] | None:
        proposals, self.proposals = self.proposals, None
        if proposals:
            self.team.tell(AndersonShard.accept)
        return proposals

    def combine(self, clients: Indices, *replies: Vector) -> None:
        slot = self.count % len(self.images)
        self.images[slot], products = map(self.weighted_sum, replies)
        filled = len(products)
        self.gram[slot, :filled] = self.gram[:filled, slot] = products
        self.count += 1

        was_plain = np.count_nonzero(self.mix) == 1
        accepted = was_plain or products[slot] <= TOLERATED_GROWTH * self.least
        if accepted:
            self.trusted, self.least = slot, min(self.least, float(products[slot]))
        # An epoch ends on a plain step, since the next one cannot take an extrapolation back.
        ending = self.restart and self.passes_left == 1
        gram = self.gram[:filled, :filled]
        if accepted and not ending and np.isfinite(gram).all() and gram.diagonal().min() > 0:
            self.mix = _least_mix(gram)
        else:
            self.mix = np.eye(filled)[self.trusted]
        self.locate()


def _least_mix(gram: Vector) -> Vector:
    """The coefficients, adding up to 1, of the shortest combination of the gaps."""
    mix = mixture_for(gram, np.ones(len(gram)))
    return mix / mix.sum()


def _mixed(history: Array, mix: Vector) -> Array:
    """Without BLAS, so that a client's rounding does not depend on who shares its worker."""
    if np.count_nonzero(mix) == 1:  # a step that was taken back may not be finite
        return history[:, int(mix.argmax()), :] * 1.0
    return namespace(history).sum(history[:, : len(mix), :] * like(mix[:, None], history), axis=1)
