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

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.forms.federated.charter import Convener
from rayrbc.methods.federated.metric import Metric, curvature_floor
from rayrbc.methods.federated.server import Server
from rayrbc.methods.federated.splitting_shard import SplittingShard
from rayrbc.protocol import Measurement, Setup

RELAXATION = 1.5  # 1 is Douglas-Rachford, and 2 Peaceman-Rachford
FIRST_SCALE = 1.0  # of the steps, which are this over the curvature
FIRST_UNITS = 3.0  # of one over the Lipschitz constant, where no curvature is known
FIRST_EPOCH = 5  # passes
EPOCH_GROWTH = 1.5
LARGEST_IMBALANCE = 10.0  # that one epoch may answer
PASSES_TO_RISE = 400
MOST_JUMPS = 20
LONG_EPOCH = 80  # passes; a run that needs one is slow enough for a jump to pay
FALL = 0.1  # of a coordinate's curvature in an epoch, at most, once it is below its first floor


class SplittingServer(Server):
    """Runs in epochs of growing length. Each starts the schedule anew, with a new `β`."""

    saved = Server.saved | keys("steps", "scale", "origin", "epoch", "passes_left", "jumps")

    def __init__(self, convener: Convener, setup: Setup, step: float | None, restart: bool) -> None:
        super().__init__(convener, setup)
        self.given_step, self.restart = step, restart
        self.centres = step is None  # a given step is meant for the user's variables
        self.epoch = self.passes_left = FIRST_EPOCH
        self.jumps = 0

    @property
    @abstractmethod
    def mean(self) -> Vector:
        """The weighted mean of the clients' `u_i`."""

    def phase(self) -> Any:
        """What a client needs to get its `u_i` from what it has stored."""
        return None

    @abstractmethod
    def stand_at(self, mean: Vector) -> None:
        """Start the schedule at this mean."""

    def open(self, start: Vector, warm: bool) -> None:
        self.scale, self.floor, rows = self.given_step or 1.0, None, None
        if self.given_step is None:
            rows = self.exchange(SplittingShard.curvatures, np.zeros_like(start))
            if rows is None:
                self.traffic.bytes_sent += self.constants.nbytes  # they are sent in its place
                self.scale = FIRST_UNITS * self.monitor.unit_step
            else:
                self.scale, self.floor = FIRST_SCALE, curvature_floor(self.weighted_sum(rows))
        self.first_floor = self.floor
        if warm:
            self._stand_near(start, rows)
        else:
            self._begin_epoch(start, np.zeros_like(start), rows)

    def _stand_near(self, start: Vector, curvatures: Vector | None) -> None:
        duals = self.weighted_sum(self.guess_duals(start))
        if curvatures is not None:  # a weight that `l1` is about to cut would leave a huge dual
            steps = 1 / np.maximum(self.weighted_sum(curvatures), 1e-100)
            start = np.where(self.charter.proximal(start + steps * duals, steps) == 0, 0.0, start)
        # The shift leaves a subgradient of `T` as the mean dual, so that the first point is one
        # short forward-backward step from the start, and not one of length `β`.
        shift = self.monitor.forward_backward(start, -duals)
        self._begin_epoch(start - self.monitor.unit_step * shift, duals + shift, curvatures, shift)

    def resumed(self) -> None:
        super().resumed()
        centring = self.monitor.centring
        if np.allclose(self.shifts, centring.shifts, rtol=1e-12, atol=0):
            self.team.tell(SplittingShard.set_pooled_steps, self.steps)
        else:  # the state is of a run that did not centre, so only its point is of use
            self.shifts = centring.shifts
            self.open(centring.inward(self.point), warm=True)

    def locate(self) -> None:
        """Set the consensus point. Only separable maps meet steps that differ."""
        step: Any = float(self.steps[0]) if self.floor is None else self.steps
        self.point = self.charter.proximal(self.mean, step)

    def review(self) -> Measurement:
        self.passes_left -= 1
        if self.restart and self.passes_left == 0:
            scale = self.scale
            self._next_epoch()
            # While a guessed `β` is far too small, a longer epoch would only delay its rise.
            rising = self.floor is None and self.scale >= scale * math.sqrt(LARGEST_IMBALANCE)
            growth = 1 if rising and self.watch.reviews < PASSES_TO_RISE else EPOCH_GROWTH
            self.epoch = self.passes_left = math.ceil(growth * self.epoch)
        measurement = super().review()
        is_slow = self.passes_left == self.epoch > LONG_EPOCH
        may_jump = self.setup.tol > 0 and self.given_step is None and self.jumps < MOST_JUMPS
        if may_jump and (is_slow or measurement.residual <= self.setup.tol) and self._jump(is_slow):
            return self.measure()
        return measurement

    def _jump(self, is_slow: bool) -> bool:
        """Along nearly dependent columns, only the judge's Newton step gets anywhere."""
        asked = self.panel.questions
        better = self.monitor.better_point(self.point, self.setup.tol)
        if is_slow or better is not None:  # else this was the stopping test
            for _ in range(self.panel.questions - asked):
                self.count_exchange(self.point, np.zeros((len(self.weights), len(self.point))))
        if better is None:
            return False
        self.jumps += 1
        self.team.settle()
        self._lower_floor()
        self._stand_near(better, self.exchange(SplittingShard.curvatures, better))
        return True

    def _next_epoch(self) -> None:
        self.team.settle()
        mean_dual, adapts = (self.mean - self.point) / self.steps, self.given_step is None
        moves, curvatures = self.end_epoch(adapts)
        if adapts:
            self._lower_floor()
            self._balance(float(self.weighted_sum(moves)))
        self._begin_epoch(self.point, mean_dual, curvatures)

    def _lower_floor(self) -> None:
        if self.first_floor is not None:
            self.floor = np.minimum(self.first_floor, FALL * self.scale / self.steps)

    def _balance(self, dual_move: float) -> None:
        """Move `β` halfway to where point and duals would have come equally far in this epoch."""
        move = float(np.sum((self.point - self.origin) ** 2 / self.steps))
        if move + dual_move > 0:
            ratio = math.sqrt(move / dual_move) if dual_move else math.inf
            self.scale *= math.sqrt(min(max(ratio, 1 / LARGEST_IMBALANCE), LARGEST_IMBALANCE))

    def _begin_epoch(
        self, x: Vector, mean_dual: Vector, curvatures: Vector | None, shift: Vector | None = None
    ) -> None:
        pooled = None if curvatures is None else self.weighted_sum(curvatures)
        metric = Metric.of(self.scale, len(x), pooled, self.floor)
        self.place_clients(x, shift, metric, curvatures)
        self.steps = metric.steps
        self.stand_at(x + self.steps * mean_dual)
        self.locate()
        self.origin = self.point

    def guess_duals(self, x: Vector) -> Vector:
        duals: Vector = self.exchange(SplittingShard.guess_duals, x)
        return duals

    def end_epoch(self, adapts: bool) -> tuple[Any, Vector | None]:
        """If `β` adapts, how far each client's duals have moved, and any curvatures here."""
        if not adapts:
            self.tell_all(SplittingShard.end_epoch, self.point, self.phase(), False)
            return None, None
        moves, curvatures = self.exchange(SplittingShard.end_epoch, self.point, self.phase(), True)
        return moves, curvatures

    def place_clients(
        self, x: Vector, shift: Vector | None, metric: Metric, curvatures: Vector | None
    ) -> None:
        self.tell_all(SplittingShard.begin_epoch, x, shift, metric)
