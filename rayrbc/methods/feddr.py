"""Federated Douglas-Rachford splitting, on which AcFedDR and the extrapolated forms build.

Client `i` has a position `u_i`, the server's point is `û = prox(Σ w_i u_i)`, and the client's gap
is `g_i = û - J_i(2û - u_i)`, where `J_i` is the resolvent of `β G_i`. An active client moves by

    u_i⁺ = u_i - relaxation·g_i

At a solution all gaps vanish, and the duals `(u_i - û)/β` are `-G_i û`. Where `β` differs between
clients, the mean weighs `u_i` by `w_i/β_i`. It adapts after epochs of growing length.

A linear model also jumps to the judge's Newton point, if that gains: when the judge has refused a
point, and after each long epoch, which is from about 170 passes on.
"""

import math
from dataclasses import dataclass
from typing import Any

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.errors import InputError, check_count, check_flags, check_positive
from rayrbc.core.work import unmetered
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State
from rayrbc.forms.federated.form import Federated
from rayrbc.forms.federated.views import MINIBATCH_STEPS, FederatedBatch, FederatedView
from rayrbc.methods.fedavg import MOST_LOCAL_STEPS
from rayrbc.methods.resolvent_steps import ResolventSteps
from rayrbc.protocol import Measurement
from rayrbc.solvers.stalls import step_watch

RELAXATION = 1.5  # 1 is Douglas-Rachford, and 2 Peaceman-Rachford
FIRST_STEP = 3.0  # times one over the Lipschitz constant, where no curvature is known
FIRST_EPOCH, EPOCH_GROWTH = 5, 1.5  # passes
PASSES_TO_RISE = 400  # in which a guessed `β` that is far too small keeps the epochs short
LONG_EPOCH = 80  # passes; a run that needs one is slow enough for a jump to pay
MOST_JUMPS = 20
NOISY_STEP = 2.0  # times the sum of a stochastic client's local steps


@dataclass(frozen=True, kw_only=True)
class FedDR(BlockMethod):
    """Federated Douglas-Rachford splitting without acceleration. Its name is `feddr`.

    This is Algorithm 2 of Tran-Dinh and Luo without its momentum. Each active client solves a local
    problem: the resolvent of its operator, which must be monotone, with the step `β`. These solves
    are inexact, and get more accurate as the run converges. The method also runs under `async`,
    where it is the default for stochastic clients. The server's memory grows as clients times
    dimension.

    Unless `resolvent_step` is given, `feddr`, `acfeddr`, `feddr_anderson` and `feddr_secant` add
    two things to the paper:

    - `β` adapts at each restart. For logistic regression and least squares it follows the diagonal
      of each client's Hessian, which costs an extra round.
    - A slow run on such a model tries Newton steps on the pooled problem, unless `tol` is 0. Each
      Hessian that the clients send, or product with one, counts as a round.

    Args:
        resolvent_step: A fixed `β` for all clients and coordinates. For stochastic clients, the
            default is twice the sum of their local steps.
        relaxation: The factor on each move, the paper's `ω/(β·p_min)`, above 0 and below 2. The
            default is 1.5. Under `async` it starts between 1 and 1.5, and is halved if the run
            stops improving.
        restart: Whether the run restarts after epochs of 5, 8, 12, 18, ... passes. For stochastic
            clients, every epoch has 5 passes.
        local_steps: The minibatch steps with which a stochastic client solves its local problem.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> method = rayrbc.methods.FedDR()
        >>> rayrbc.solve(problem, method).x.round(3)
        array([2.])
    """

    resolvent_step: float | None = None
    relaxation: float | None = None
    restart: bool = True
    local_steps: int = MINIBATCH_STEPS

    name = "feddr"
    solves = Federated
    alternative = "feddr"
    batched = True
    noisy_relaxation = RELAXATION  # the default for stochastic clients
    accuracy = 0.03  # of a local solve, relative to the client's gap

    def __post_init__(self) -> None:
        for name in ("resolvent_step", "relaxation"):
            if (value := getattr(self, name)) is not None:
                check_positive(f"algorithm.{name}", value)
        if (self.relaxation or 0) >= 2:
            raise InputError(f"algorithm.relaxation must be below 2, not {self.relaxation}.")
        check_flags(restart=self.restart)
        check_count("algorithm.local_steps", self.local_steps, most=MOST_LOCAL_STEPS)

    @property
    def allows_centring(self) -> bool:
        """A given step is meant for the user's variables."""
        return self.resolvent_step is None

    def init_block(self, clients: FederatedBatch, own: State, x: Array) -> None:
        own.steps = clients.copies(x)

    def init(self, problem: FederatedView, shared: State, replies: list[None]) -> None:
        by_curvature = self.resolvent_step is None and problem.has_curvatures
        scale = self.resolvent_step or (1.0 if by_curvature else self._guessed_scale(problem))
        shared.steps = steps = ResolventSteps(scale, problem.device.put(problem.weights), shared.x)
        if by_curvature:
            steps.set_floor(problem.pooled(curvatures := problem.curvatures(0 * shared.x)))
            steps.follow(curvatures)
        # ARock's bound, which holds for any order of replies, costs a factor of 2 to 7 in passes.
        # So the first relaxation is bolder, and is halved if the residual grows or stalls.
        usual = self.noisy_relaxation if problem.is_stochastic else RELAXATION
        shared.relaxation = self.relaxation or usual / (1 + min(problem.mean_delay, 1) / 2)
        shared.watch = step_watch()
        shared.epoch = shared.epoch_end = FIRST_EPOCH
        shared.passes = shared.jumps = 0
        if problem.is_warm and not problem.is_stochastic:
            self.start_near(problem, shared, shared.x, problem.evaluate_each(shared.x))
        else:
            duals = problem.device.xp.zeros_like(steps.of_clients)
            self._begin_epoch(problem, shared, shared.x, duals)

    def _guessed_scale(self, problem: FederatedView) -> float:
        if problem.is_stochastic:
            return NOISY_STEP * self.local_steps * problem.safe_step
        return FIRST_STEP * _safe_step(problem)

    def announce(self, problem: FederatedView, shared: State) -> tuple[Any, ...]:
        return shared.x, problem.by_client(shared.u)

    def update(self, clients: FederatedBatch, own: State, message: tuple[Any, ...]) -> Array:
        point, u = message
        steps, guesses = clients.rows_of(own.steps), clients.copies(point)
        given = 2 * point - u, steps, point, guesses, self.accuracy
        return point - clients.resolvent(*given, token=own.steps, local_steps=self.local_steps)

    def absorb(self, problem: FederatedView, shared: State, replies: list[Vector]) -> None:
        self.relax(problem, shared, problem.active, problem.stacked(replies))
        self.end_round(problem, shared)

    def end_round(self, problem: FederatedView, shared: State) -> None:
        """Stochastic clients have no reviews, so their passes end here."""
        if problem.is_stochastic:
            per_pass = math.ceil(1 / problem.probabilities.mean() - 1e-6)
            if (problem.round + 1) % per_pass == 0:
                self.end_pass(problem, shared)

    def refuse_noise(self, problem: Federated) -> None:
        """For a method that goes by the differences of the clients' answers."""
        if problem.is_stochastic:
            raise InputError(
                f"{self.name} extrapolates from the clients' answers, so it cannot take stochastic "
                "ones. Use acfeddr, feddr or fedavg."
            )

    def relax(
        self, problem: FederatedView, shared: State, clients: Indices | slice, gaps: Vector
    ) -> None:
        shared.u[clients] -= (change := shared.relaxation * gaps)
        self.locate(problem, shared, shared.mean - self.mean_of(problem, shared, change, clients))

    def mean_of(
        self, problem: FederatedView, shared: State, rows: Array, clients: Indices | slice
    ) -> Array:
        """These clients' part of the mean, in which each weighs `w_i/β_i`."""
        steps: ResolventSteps = shared.steps
        return steps.of_server * problem.pooled(rows / steps.of_clients[clients, ...], clients)

    def locate(self, problem: FederatedView, shared: State, mean: Vector) -> None:
        """Set the server's point. Only maps that act on each coordinate meet steps that differ."""
        step = shared.steps.of_server if problem.has_curvatures else shared.steps.scale
        shared.mean, shared.x = mean, problem.prox(mean, step)

    def review(self, problem: FederatedView, shared: State) -> Measurement:
        self.end_pass(problem, shared)
        return self.measure(problem, shared)

    def end_pass(self, problem: FederatedView, shared: State) -> None:
        shared.passes += 1
        if self.restart and shared.passes == shared.epoch_end:
            self._next_epoch(problem, shared)
            if shared.epoch > LONG_EPOCH and not problem.was_refused:
                self._jump(problem, shared)

    def measure(self, problem: FederatedView, shared: State) -> Measurement:
        if problem.was_refused:
            self._jump(problem, shared)
        problem.go_on()
        with unmetered(unless=self.may_back_off(problem, shared)):
            found = problem.measure()
        if shared.watch.is_astray(problem.stationarity(found)):
            self.back_off(problem, shared)
        return found

    def may_back_off(self, problem: FederatedView, shared: State) -> bool:
        return bool(problem.staleness and self.relaxation is None)

    def back_off(self, problem: FederatedView, shared: State) -> None:
        if self.may_back_off(problem, shared):
            shared.relaxation /= 2

    def positions(self, problem: FederatedView, shared: State) -> Array:
        """Every `u_i`."""
        return shared.u

    def stand_at(self, problem: FederatedView, shared: State, u: Vector) -> None:
        """Begin an epoch with these positions and new steps."""
        shared.u = u
        problem.tell(self.take_steps, problem.by_client(shared.steps.of_clients))

    def take_steps(self, clients: FederatedBatch, own: State, steps: Array) -> None:
        own.steps = steps

    def start_near(self, problem: FederatedView, shared: State, x: Vector, values: Vector) -> None:
        """Begin an epoch one short forward-backward step from `x`, with each `-G_i x` as dual."""
        xp, value = problem.device.xp, problem.pooled(values)
        step: Any
        if self.resolvent_step is None and problem.has_curvatures:
            # A weight that `l1` is about to cut would leave a huge dual.
            step = 1 / xp.clip(shared.steps.pooled, 1e-100, None)
            x = xp.where(problem.prox(x - step * value, step) == 0, 0.0, x)
            step = 1 / (x.shape[0] * shared.steps.curvature)
        else:
            step = _safe_step(problem)
        point = problem.prox(forward := x - step * value, step)
        subgradient = (forward - point) / step  # of `T`, which the mean of the duals has to be
        self._begin_epoch(problem, shared, point, value - values + subgradient)

    def _begin_epoch(self, problem: FederatedView, shared: State, x: Vector, duals: Vector) -> None:
        self.locate(problem, shared, x + shared.steps.of_server * problem.pooled(duals))
        shared.first_x, shared.first_duals = shared.x, duals
        self.stand_at(problem, shared, x + shared.steps.of_clients * duals)

    def _next_epoch(self, problem: FederatedView, shared: State) -> None:
        if not problem.is_stochastic:  # whose epochs end within a round
            problem.settle()
        x, steps, is_rising = shared.x, shared.steps, False
        duals = (self.positions(problem, shared) - x) / steps.of_clients
        if self.resolvent_step is None and problem.is_stochastic:
            steps.scale = self._guessed_scale(problem)
            steps.follow(None)
        elif self.resolvent_step is None:
            is_rising = steps.balance(x - shared.first_x, duals - shared.first_duals)
            steps.follow(problem.curvatures(x) if problem.has_curvatures else None)
        self._begin_epoch(problem, shared, x, duals)
        may_grow = not is_rising or problem.has_curvatures or shared.passes > PASSES_TO_RISE
        if may_grow and not problem.is_stochastic:  # momentum would pile up the noise
            shared.epoch = math.ceil(EPOCH_GROWTH * shared.epoch)
        shared.epoch_end += shared.epoch

    def _jump(self, problem: FederatedView, shared: State) -> None:
        """Along nearly dependent columns, only the judge's Newton step gets anywhere."""
        may_jump = self.resolvent_step is None and shared.jumps < MOST_JUMPS
        if may_jump and (x := problem.better_point(shared.x)) is not None:
            problem.settle()
            shared.jumps += 1
            shared.steps.follow(problem.curvatures(x))
            self.start_near(problem, shared, x, problem.evaluate_each(x))


def _safe_step(problem: FederatedView) -> float:
    return 1 / float(problem.pooled(problem.lipschitz))
