"""The coordinator that every federated method builds on."""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector, as_vector
from rayrbc.core.errors import InputError
from rayrbc.core.saved import keys
from rayrbc.forms.federated.form import Charter, Convener
from rayrbc.methods.aids.back_off import Watch
from rayrbc.methods.federated.traffic import Traffic, count_bytes
from rayrbc.pieces.prox import Zero
from rayrbc.protocol import Coordinator, Measurement, Reply, Setup, Solution

ROUNDING = 1e-14


class Server(Coordinator):
    """Holds the consensus point, measures it on the pooled problem, and counts the traffic.

    A method supplies `open`, `message` and `combine`, and `back_off` if its step is automatic.
    """

    saved = keys("point", "round", watch=("watch", Watch.saved), traffic=("traffic", Traffic.saved))
    point: Vector

    def __init__(self, convener: Convener, setup: Setup) -> None:
        super().__init__(setup)
        self.convener = convener
        self.round, self.watch, self.traffic = 0, Watch(), Traffic()
        self.constants_counted = False
        if isinstance(convener, Charter):
            self._warm_start(convener)

    @abstractmethod
    def open(self, start: Vector) -> None:
        """Choose the steps, and put server and clients at `start`."""

    @abstractmethod
    def message(self) -> Any:
        """What every active client is sent."""

    @abstractmethod
    def combine(self, clients: Indices, *replies: Vector) -> None:
        """End a round. Each part of the replies has a row for each active client."""

    def back_off(self) -> bool:
        """Answer a growing or stalled residual with a smaller step, if there is one to cut."""
        return False

    def begin(self) -> None:
        self.charter = self.convener.convene(self.team)
        self.weights, self.prox = self.charter.weights, self.charter.prox
        if self.charter is not self.convener:
            # The handshake: a few numbers about the samples, each way.
            self.count_exchange(sent=[0] * 4, received=np.zeros((len(self.weights), 5)))
        cold = self.prox(np.zeros(self.charter.dimension), 1.0)
        norms, constants = self.joined(self.team.ask("sizes", cold))
        if not (finite := np.isfinite(constants)).all():
            raise InputError(f"Client {finite.argmin()}'s operator is not finite at the start.")
        self.constants = constants if constants.any() else np.ones_like(constants)
        if self.sampler.wants_constants:
            self.count_constants()
            self.sampler = self.sampler.with_constants(self.weights * self.constants)
        marginals = self.sampler.marginals
        self.team.ask("enrol", self.weights, marginals.min() / marginals)
        self.reference = self._reference(cold, norms)
        warm = self._warm_start(self.charter)
        self.open(cold if warm is None else warm)

    def _reference(self, cold: Vector, norms: Vector) -> float:
        """The cold start's residual, or if that is only rounding, the size of its terms."""
        residual = np.linalg.norm(self.residual_at(cold, self._totals(cold)[0]))
        terms = self.weighted_sum(norms) + np.linalg.norm(cold) / self.unit_step
        return float(residual if residual > ROUNDING * terms else terms) or 1.0

    def _warm_start(self, charter: Charter) -> Vector | None:
        start = self.setup.start.get("x")
        return None if start is None else as_vector("The start's x", start, charter.dimension)

    def announce(self, worker: int, blocks: Indices) -> Any:
        message = self.message()
        self.traffic.bytes_sent += len(blocks) * count_bytes(message)
        return message

    def absorb(self, replies: list[Reply]) -> None:
        if replies:
            clients = np.concatenate([reply.blocks for reply in replies])
            parts = self.joined([reply.value for reply in replies])
        else:
            clients, parts = np.zeros(0, np.int64), [np.zeros((0, len(self.point)))]
        self.traffic.rounds += 1
        self.traffic.client_updates += len(clients)
        self.traffic.bytes_sent += count_bytes(parts)
        self.combine(clients, *parts)
        self.round += 1

    @staticmethod
    def joined(answers: list[tuple[Any, ...]]) -> list[Any]:
        """The shards' answers, part by part, with a row for each client."""
        columns = zip(*answers, strict=True)
        return [None if parts[0] is None else np.concatenate(parts) for parts in columns]

    def weighted_sum(self, rows: Vector, clients: Indices | slice = slice(None)) -> Vector:
        """Without BLAS, whose rounding may depend on its number of threads."""
        total: Vector = np.einsum("c,c...->...", self.weights[clients], rows)
        return total

    def exchange(self, action: str, *arguments: Any) -> list[Any]:
        """An extra round with every client."""
        parts = self.joined(self.team.ask(action, *arguments))
        self.count_exchange(arguments, parts)
        return parts

    def count_exchange(self, sent: Any, received: Any) -> None:
        self.traffic.rounds += 1
        self.traffic.bytes_sent += len(self.weights) * count_bytes(sent) + count_bytes(received)

    def count_constants(self) -> None:
        """The clients' constants cost a round only if they steer the method."""
        if not self.constants_counted:
            self.count_exchange(None, self.constants)
            self.constants_counted = True

    def rounds_until_review(self, iteration: int) -> int:
        """A review asks every client, so it comes once a pass and costs a round its share."""
        replies = min(self.team.size, self.sampler.mean_size) if self.setup.mode == "async" else 1
        return math.ceil(self.sampler.rounds_per_pass * max(replies, 1))

    def review(self) -> Measurement:
        measurement = self.measure()
        cost = len(self.weights) * (2 * self.point.nbytes + 8)
        if self.watch.is_alarmed_by(measurement.residual) and self.back_off():
            self.traffic.rounds += 1  # this test steered the method
            self.traffic.bytes_sent += cost
            measurement = self.measure()
            self.watch.start_over(measurement.residual)
        else:
            self.traffic.monitoring_bytes += cost
        return measurement

    def measure(self) -> Measurement:
        image, value = self._totals(self.point)
        residual = float(np.linalg.norm(self.residual_at(self.point, image)) / self.reference)
        objective = None if math.isnan(value) else value + self.prox.value(self.point)
        return Measurement(residual, objective)

    def _totals(self, x: Vector) -> tuple[Vector, float]:
        images, values = zip(*self.team.ask("totals", x), strict=True)
        return np.sum(images, axis=0), sum(values)

    @property
    def unit_step(self) -> float:
        """One over the pooled Lipschitz constant."""
        return 1 / float(self.weighted_sum(self.constants))

    def residual_at(self, x: Vector, image: Vector) -> Vector:
        """The forward-backward residual, which without `T` is the pooled operator itself."""
        if isinstance(self.prox, Zero):
            return image
        step = self.unit_step
        residual: Vector = (x - self.prox(x - step * image, step)) / step
        return residual

    def extras(self) -> dict[str, float]:
        scores = self.charter.scores(self.point) if self.charter.scores else {}
        return vars(self.traffic) | scores

    def solution(self) -> Solution:
        return Solution({"x": self.point.copy()}, {**self.extras()}, list(self.charter.notes))
