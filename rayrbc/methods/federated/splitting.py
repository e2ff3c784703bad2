"""Douglas-Rachford splitting of the consensus problem: what its schedules share.

Client `i` holds `u_i`, the server's point is `û = prox(Σ w_i u_i)`, and the client's gap is
`û - J_i(2û - u_i)`, where `J_i` is the resolvent of `β G_i`. At a solution all gaps vanish, and
the duals `(u_i - û)/β` are `-G_i û`. Where `β` differs between clients, as `metric.py` has it, the
mean weighs `u_i` by `w_i/β_i`.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.federated.charter import Convener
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
PASSES_TO_RISE = 400
MOST_JUMPS = 20
LONG_EPOCH = 80  # passes; a run that needs one is slow enough for a jump to pay
FALL = 0.1  # of a coordinate's curvature in an epoch, at most, once it is below its first floor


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

    def curvatures(self, x: Vector) -> Vector | None:
        self.curvature = self.group.curvatures(x)
        return self.curvature

    def guess_duals(self, x: Vector) -> Vector:
        self.duals = -self.group.evaluate(self.everyone, self.group.copies(x))
        return self.device.get(self.duals)

    def end_epoch(self, x: Vector, phase: Any, adapts: bool) -> tuple[Vector | None, ...]:
        """Note the duals. If `β` adapts, say how far they moved, and the curvature here."""
        before = self.duals
        self.duals = (self.positions(self.everyone, phase) - self.device.put(x)) / self.steps
        if not adapts:
            return ()
        moves = self.device.xp.sum(self.steps * (self.duals - before) ** 2, axis=1)
        return self.device.get(moves), self.curvatures(x)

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

    @abstractmethod
    def phase(self) -> Any:
        """What a client needs to get its `u_i` from what it has stored."""

    @abstractmethod
    def stand_at(self, mean: Vector) -> None:
        """Start the schedule at this mean."""

    def open(self, start: Vector, warm: bool) -> None:
        self.scale, self.floor, curvature = self.given_step or 1.0, None, None
        if self.given_step is None:
            rows = self.exchange(SplittingShard.curvatures, np.zeros_like(start))
            if rows is None:
                self.traffic.bytes_sent += self.constants.nbytes  # they are sent in its place
                self.scale = FIRST_UNITS * self.examiner.unit_step
            else:
                curvature = self.weighted_sum(rows)
                self.scale, self.floor = FIRST_SCALE, curvature_floor(curvature)
        mean_dual, shift, self.first_floor = np.zeros_like(start), None, self.floor
        if warm:
            duals = self.exchange(SplittingShard.guess_duals, start)
            if curvature is not None:  # a weight that `l1` is about to cut would leave a huge dual
                steps = 1 / np.maximum(curvature, 1e-100)
                cut = self.charter.proximal(start + steps * self.weighted_sum(duals), steps) == 0
                start = np.where(cut, 0.0, start)
            # The shift leaves a subgradient of `T` as the mean dual, so that the first point is
            # one short forward-backward step from the start, and not one of length `β`.
            shift = self.examiner.forward_backward(start, -self.weighted_sum(duals))
            start, mean_dual = (
                start - self.examiner.unit_step * shift,
                self.weighted_sum(duals) + shift,
            )
        self._begin_epoch(start, mean_dual, curvature, shift)

    def resumed(self) -> None:
        super().resumed()
        centring = self.examiner.centring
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
        if may_jump and (is_slow or measurement.residual <= self.setup.tol) and self._jump():
            return self.measure()
        return measurement

    def _jump(self) -> bool:
        """Along nearly dependent columns, only the judge's Newton step gets anywhere."""
        asked = self.panel.questions
        if (better := self.examiner.better_point(self.point, self.setup.tol)) is None:
            return False
        for _ in range(self.panel.questions - asked):  # these steered the method
            self.count_exchange(better, np.zeros((len(self.weights), len(better))))
        self.jumps += 1
        self.team.settle()
        self.open(better, warm=True)
        return True

    def _next_epoch(self) -> None:
        self.team.settle()
        mean_dual, curvature = (self.mean - self.point) / self.steps, None
        if self.given_step is None:
            moves, rows = self.exchange(SplittingShard.end_epoch, self.point, self.phase(), True)
            if self.first_floor is not None:
                self.floor = np.minimum(self.first_floor, FALL * self.scale / self.steps)
            self._balance(float(self.weighted_sum(moves)))
            curvature = None if rows is None else self.weighted_sum(rows)
        else:
            self._tell(SplittingShard.end_epoch, self.point, self.phase(), False)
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
        self._tell(SplittingShard.begin_epoch, x, shift, metric)
        self.steps = metric.steps
        self.stand_at(x + self.steps * mean_dual)
        self.locate()
        self.origin = self.point

    def _tell(self, action: Callable[..., object], *arguments: Any) -> None:
        """What needs no answer costs bytes but no round, since it rides on the next message."""
        self.team.tell(action, *arguments)
        self.traffic.bytes_sent += len(self.weights) * count_bytes(arguments)
