"""The coordinator that every federated method builds on."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.federated.charter import Charter, Convener
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.panel import Panel, joined
from rayrbc.methods.aids.back_off import Watch
from rayrbc.methods.federated.monitor import monitor_of
from rayrbc.methods.federated.probing import probe
from rayrbc.methods.federated.shard import ClientShard
from rayrbc.methods.federated.stalls import COARSE, FIRST_WINDOW, UNEVEN, WRONG_SLOPE, Headway
from rayrbc.methods.federated.traffic import Traffic, count_bytes
from rayrbc.pieces.operators.noise import NOISY
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Reply, Setup, Solution
from rayrbc.solvers.stalls import StallWatch


class Server(Coordinator):
    """Holds the consensus point, has it measured on the pooled problem, and counts the traffic.

    A method supplies `open`, `message` and `combine`, and `back_off` if its step is automatic.
    """

    saved = keys(
        "point",
        "round",
        "constants",
        "shifts",
        reference="monitor.reference",
        watch=("watch", Watch.saved),
        traffic=("traffic", Traffic.saved),
    )
    point: Vector
    centres = False  # whether a linear model's shifted columns are centred for the method

    def __init__(self, convener: Convener, setup: Setup) -> None:
        super().__init__(setup)
        self.convener = convener
        self.round, self.watch, self.traffic, self.headway = 0, Watch(), Traffic(), Headway()
        self.refusals = StallWatch(FIRST_WINDOW)  # by the judge, of a residual within the tolerance
        self.constants_counted = self.is_refused = self.has_advised = False
        if isinstance(convener, Charter):
            self._warm_start(convener)

    @abstractmethod
    def open(self, start: Vector, warm: bool) -> None:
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

    def stall(self, rows: Vector) -> str | None:
        """Why the run cannot go on, if it cannot."""
        return self.headway.cause(rows, lambda: self.monitor.is_coarse_at(self.point))

    def begin(self) -> None:
        self.panel = Panel(lambda *question: self.team.ask(ClientShard.ask_group, *question))
        self.charter = charter = self.convener.convene(self.panel)
        self.weights, self.weighted_sum = charter.weights, charter.pooled
        if charter is not self.convener:
            # The handshake: a few numbers about the samples, each way.
            self.count_exchange(sent=[0] * 4, received=np.zeros((len(self.weights), 5)))
        self.monitor = monitor_of(charter, self.panel, self.centres)
        self.shifts = self.monitor.centring.shifts
        if self.monitor.centring.moves:
            for _ in range(2):  # means and mean squares, then those of the centred columns
                self.count_exchange(self.shifts, np.zeros((2, len(self.weights), len(self.shifts))))
        warm = self._warm_start(charter)
        if warm is not None:
            warm = self.monitor.centring.inward(charter.proximal(warm))
        x, norms, self.constants = probe(charter, self.panel, warm)
        self._enrol()
        self.monitor.calibrate(x, norms, warm is not None)
        self.start = x if warm is None else warm
        self.open(self.start, warm is not None)

    def resumed(self) -> None:
        self._enrol()

    def _warm_start(self, charter: Charter) -> Vector | None:
        start = self.setup.start.get("x")
        return None if start is None else charter.coordinates("The start's x", start)

    def _enrol(self) -> None:
        """Act on the constants."""
        self.monitor.unit_step = 1 / float(self.weighted_sum(self.constants))
        if self.setup.sampler.wants_constants:
            self.count_constants()
            self.sampler = self.setup.sampler.with_constants(self.weights * self.constants)
        marginals = self.sampler.marginals
        self.team.tell(ClientShard.enrol, marginals.min() / marginals)

    def announce(self, worker: int, blocks: Indices) -> Any:
        return self.message()

    def absorb(self, replies: list[Reply]) -> None:
        if replies:
            clients = np.concatenate([reply.blocks for reply in replies])
            parts = joined([reply.value for reply in replies])
        else:
            clients, parts = np.zeros(0, np.int64), [np.zeros((0, len(self.point)))]
        self.traffic.rounds += 1
        self.traffic.client_updates += len(clients)
        self.traffic.client_requests += len(clients)
        self.traffic.bytes_sent += len(clients) * count_bytes(self.message()) + count_bytes(parts)
        self.combine(clients, *parts)
        self.round += 1

    def exchange(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """An extra round with every client."""
        answer = joined(self.team.ask(action, *arguments))
        self.count_exchange(arguments, answer)
        return answer

    def count_exchange(self, sent: Any, received: Any) -> None:
        self.traffic.rounds += 1
        self.traffic.client_requests += len(self.weights)
        self.traffic.bytes_sent += len(self.weights) * count_bytes(sent) + count_bytes(received)

    def tell_all(self, action: Callable[..., object], *arguments: Any) -> None:
        """What needs no answer costs bytes but no round, since it rides on the next message."""
        self.team.tell(action, *arguments)
        self.traffic.bytes_sent += len(self.weights) * count_bytes(arguments)

    def count_catching_up(self, clients: Indices) -> None:
        """Those who sat the last round out work on its point too."""
        last = self.draw(self.round - 1, 1).blocks.tolist() if self.round else []
        self.traffic.client_requests += len(set(clients.tolist()).difference(last))

    def count_constants(self) -> None:
        """The clients' constants cost a round only if they steer the method."""
        if not self.constants_counted:
            self.count_exchange(None, self.constants)
            self.constants_counted = True

    def rounds_until_review(self, iteration: int) -> int:
        """A review asks every client, so it comes once a pass and costs a round its share."""
        replies = min(self.team.size, self.sampler.mean_size) if self.setup.mode == "async" else 1
        return math.ceil(self.sampler.rounds_per_pass * max(replies, 1))

    def totals_for_review(self, z: Vector) -> tuple[Vector, Vector]:
        return self.panel.ask(ClientGroup.totals, z)

    def review(self) -> Measurement:
        z = self._point_to_measure()
        rows, values = self.totals_for_review(z)
        image = self.weighted_sum(rows)
        measurement = self.monitor.measurement(z, image, float(self.weighted_sum(values)))
        self.headway.note(z, image, measurement.residual, measurement.objective)
        if self.watch.is_alarmed_by(measurement.residual) and self.back_off():
            self.count_exchange(z, (rows, values))  # this test steered the method
            measurement = self.measure()
            self.watch.start_over(measurement.residual)
        else:
            self.traffic.monitoring_bytes += len(rows) * z.nbytes + count_bytes((rows, values))
        advice = self.stall(rows) if measurement.residual > self.setup.tol else None
        if self.is_held_back and (advice or self.is_refused):
            advice = UNEVEN
        is_idle = self.setup.tol and (advice or self.is_refused or self.headway.is_stuck)
        if is_idle and self.monitor.is_noisy_at(self.point, self.setup.tol):
            advice = COARSE if self.monitor.is_coarse_at(self.point) else NOISY
        self.has_advised = bool(advice)
        if advice:
            return replace(measurement, verdict="stalled", advice=advice)
        return measurement

    def measure(self) -> Measurement:
        z = self._point_to_measure()
        image, value = map(self.weighted_sum, self.panel.ask(ClientGroup.totals, z))
        measurement = self.monitor.measurement(z, image, float(value))
        if not self.headway.reviews:
            self.headway.note(z, image, measurement.residual, measurement.objective)
        return measurement

    def _point_to_measure(self) -> Vector:
        """It is kept, since asynchronous replies may move the point while the clients answer."""
        self.measured = self.point
        return self.monitor.to_measure(self.point)

    def judge(self, arrays: Arrays) -> Judgement:
        judgement = self.monitor.judge(self.charter.own(arrays["x"]))
        if self.is_held_back and judgement.error > self.setup.tol > 0 and not self.has_advised:
            return replace(judgement, notes=[UNEVEN, *judgement.notes])
        return judgement

    def refused(self, error: float) -> None:
        self.is_refused = self.refusals.is_stalled(error)

    @property
    def is_held_back(self) -> bool:
        """Whether the columns need the scaling and centring that this method lacks."""
        return not self.centres and self.monitor.has_uneven_columns

    def extras(self) -> dict[str, float]:
        return self.monitor.extras() | self._summary(self.monitor.centring.outward(self.point))

    def solution(self) -> Solution:
        solution = self.solution_at(self.point)
        if 0 < self.setup.tol < self.headway.lows[0]:
            solution.notes[:0] = self.hindrances()
        return solution

    def hindrances(self) -> list[str]:
        """What may have kept the run from its tolerance."""
        return [WRONG_SLOPE] * self.headway.slopes_wrongly

    def keep_best(self) -> None:
        self.best = self.measured

    def best_solution(self) -> Solution:
        return self.solution_at(self.best)

    def solution_at(self, point: Vector) -> Solution:
        x = self.monitor.answer(point, self.start, self.setup.tol)
        return self.charter.solution(x, self._summary(x))

    def _summary(self, x: Vector) -> dict[str, float]:
        return vars(self.traffic) | (self.charter.scores(x) if self.charter.scores else {})
