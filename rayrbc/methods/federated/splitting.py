"""Douglas-Rachford splitting of the consensus problem: what its schedules share.

Client `i` holds `u_i`, the server's point is `û = prox(Σ w_i u_i)`, and the client's gap is
`û - J_i(2û - u_i)`, where `J_i` is the resolvent of `β G_i`. At a solution all gaps vanish, and
the duals `(u_i - û)/β` are `-G_i û`. Where `β` differs between clients, as `metric.py` has it, the
mean weighs `u_i` by `w_i/β_i`.
"""

import math
from abc import abstractmethod
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.federated.form import Convener
from rayrbc.methods.federated.metric import Metric, curvature_floor
from rayrbc.methods.federated.server import Server
from rayrbc.methods.federated.shard import ClientShard
from rayrbc.methods.federated.traffic import count_bytes
from rayrbc.protocol import Measurement, Setup

RELAXATION = 1.5  # 1 is Douglas-Rachford, and 2 Peaceman-Rachford
ACCURACY = 0.03  # of a local solve, relative to the client's gap
FIRST_SCALE = 1.0  # of the steps, which are this over the curvature
FIRST_UNITS = 3.0  # of one over the Lipschitz constant, where no curvature is known
FIRST_EPOCH = 5  # passes
EPOCH_GROWTH = 1.5
LARGEST_IMBALANCE = 10.0  # that one epoch may answer


class SplittingShard(ClientShard):
    """A schedule supplies `positions`, `stand_at` and `update`."""

    saved = keys("duals", "steps")
    duals: Array = None  # as they were when the epoch began
    steps: Array
    curvature: Vector | None = None

    @abstractmethod
    def positions(self, active: Indices, phase: Any) -> Array:
        """The active clients' `u_i`, in the server's present `phase`."""

    @abstractmethod
    def stand_at(self, positions: Array) -> None:
        """Take these `u_i`, and forget how the clients were moving."""

    def solve(
        self, active: Indices, point: Vector, positions: Array, expected: Array, accuracy: float
    ) -> Array:
        """The active clients' gaps, found by local solves that start from the `expected` ones."""
        centre = self.device.put(point)
        reflected, guesses = 2 * centre - positions, centre - expected
        steps = self.rows(self.steps, active)
        return centre - self.group.resolve(active, reflected, steps, centre, guesses, accuracy)

    def for_server(self, active: Indices, rows: Array) -> Vector:
        """Rows of `u`, or of its changes, weighted as the consensus point needs them."""
        return self.device.get(rows * (self.pooled_steps / self.rows(self.steps, active)))

    def curvatures(self, x: Vector) -> tuple[Vector | None]:
        self.curvature = self.group.curvatures(x)
        return (self.curvature,)

    def guess_duals(self, x: Vector) -> tuple[Vector]:
        self.duals = -self.group.evaluate(self.everyone, self.copies(x, len(self.owned)))
        return (self.device.get(self.duals),)

    def end_epoch(self, x: Vector, phase: Any, adapts: bool) -> tuple[Vector | None, ...]:
        """Note the duals. If `β` adapts, say how far they moved, and the curvature here."""
        before = self.duals
        self.duals = (self.positions(self.everyone, phase) - self.device.put(x)) / self.steps
        if not adapts:
            return ()
        moves = self.device.xp.sum(self.steps * (self.duals - before) ** 2, axis=1)
        return self.device.get(moves), *self.curvatures(x)

    def begin_epoch(self, x: Vector, shift: Vector | None, metric: Metric) -> None:
        """Take new steps, and stand at the point `x` with the duals, plus any `shift`."""
        self.set_pooled_steps(metric.steps)
        self.steps = self.device.put(metric.own_steps(self.curvature, len(self.owned)))
        if self.duals is None:
            self.duals = self.device.xp.zeros_like(self.steps)
        if shift is not None:
            self.duals = self.duals + self.device.put(shift)
        self.stand_at(self.device.put(x) + self.steps * self.duals)

    def set_pooled_steps(self, steps: Vector) -> None:
        self.pooled_steps = self.device.put(np.array(steps))


class SplittingServer(Server):
    """Runs in epochs of growing length. Each starts the schedule anew, with a new `β`."""

    saved = Server.saved | keys("steps", "scale", "origin", "epoch", "passes_left")

    def __init__(self, convener: Convener, setup: Setup, step: float | None, restart: bool) -> None:
        super().__init__(convener, setup)
        self.given_step, self.restart = step, restart
        self.epoch = self.passes_left = FIRST_EPOCH

    @property
    @abstractmethod
    def mean(self) -> Vector:
        """The weighted mean of the clients' `u_i`."""

    @abstractmethod
    def phase(self) -> Any:
        """What a client needs to get its `u_i` from what it has stored."""

    @abstractmethod
    def stand_at(self, mean: Vector) -> None:
        """Start the schedule at this mean."""

    def open(self, start: Vector) -> None:
        self.scale, self.floor, curvature = self.given_step or 1.0, None, None
        if self.given_step is None:
            [rows] = self.exchange("curvatures", np.zeros_like(start))
            if rows is None:
                self.traffic.bytes_sent += self.constants.nbytes  # they are sent in its place
                self.scale = FIRST_UNITS * self.unit_step
            else:
                curvature = self.weighted_sum(rows)
                self.scale, self.floor = FIRST_SCALE, curvature_floor(curvature)
        mean_dual, shift = np.zeros_like(start), None
        if "x" in self.setup.start:
            [duals] = self.exchange("guess_duals", start)
            # The shift leaves a subgradient of `T` as the mean dual, so that the first point is
            # one short forward-backward step from the start, and not one of length `β`.
            shift = self.residual_at(start, -self.weighted_sum(duals))
            start, mean_dual = start - self.unit_step * shift, self.weighted_sum(duals) + shift
        self._begin_epoch(start, mean_dual, curvature, shift)

    def resumed(self) -> None:
        self.team.ask("set_pooled_steps", self.steps)

    def locate(self) -> None:
        """Set the consensus point. Only separable maps meet steps that differ."""
        step: Any = float(self.steps[0]) if self.floor is None else self.steps
        self.point = self.prox(self.mean, step)

    def review(self) -> Measurement:
        self.passes_left -= 1
        if self.restart and self.passes_left == 0:
            self.epoch = self.passes_left = math.ceil(EPOCH_GROWTH * self.epoch)
            self._next_epoch()
        return super().review()

    def _next_epoch(self) -> None:
        mean_dual, curvature = (self.mean - self.point) / self.steps, None
        if self.given_step is None:
            moves, rows = self.exchange("end_epoch", self.point, self.phase(), True)
            self._balance(float(self.weighted_sum(moves)))
            curvature = None if rows is None else self.weighted_sum(rows)
        else:
            self._tell("end_epoch", self.point, self.phase(), False)
        self._begin_epoch(self.point, mean_dual, curvature)

    def _balance(self, dual_move: float) -> None:
        """Move `β` halfway to where point and duals would have come equally far in this epoch."""
        move = float(np.sum((self.point - self.origin) ** 2 / self.steps))
        if move + dual_move > 0:
            ratio = math.sqrt(move / dual_move) if dual_move else math.inf
            self.scale *= math.sqrt(min(max(ratio, 1 / LARGEST_IMBALANCE), LARGEST_IMBALANCE))

    def _begin_epoch(
        self, x: Vector, mean_dual: Vector, curvature: Vector | None, shift: Vector | None = None
    ) -> None:
        metric = Metric.of(self.scale, len(x), curvature, self.floor)
        self._tell("begin_epoch", x, shift, metric)
        self.steps = metric.steps
        self.stand_at(x + self.steps * mean_dual)
        self.locate()
        self.origin = self.point

    def _tell(self, action: str, *arguments: Any) -> None:
        """What needs no answer costs bytes but no round, since it rides on the next message."""
        self.team.ask(action, *arguments)
        self.traffic.bytes_sent += len(self.weights) * count_bytes(arguments)
