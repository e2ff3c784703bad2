"""What a `BlockMethod` sees of a `Federated` problem. A block is a client."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rayrbc.core.arrays import Array, Device, Indices, Vector, read_only
from rayrbc.forms.blocks.views import Batch, Block, View
from rayrbc.forms.federated.calls import ByClient
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.federation import NO_STEP
from rayrbc.forms.federated.stochastic_clients import StochasticClients
from rayrbc.protocol import Measurement

EXACT = 1e-12  # the accuracy of a resolvent, relative to its move
EXACT_STEPS, MINIBATCH_STEPS = 5, 20  # that a client usually takes in a round


@dataclass
class FederatedBatch(Batch):
    """A worker's active clients, as a method with `batched = True` sees them.

    Arrays have a row for each client, and so has the reply of `update`.

    Attributes:
        numbers: The numbers of the active clients. In `init_block`, all of the worker's are active.
        round: How many rounds came before.

    Examples:
        This is FedProx with exact local solves.

        >>> import rayrbc
        >>> class ExactFedProx(rayrbc.BlockMethod):
        ...     solves = rayrbc.problems.Federated
        ...     batched = True
        ...
        ...     def update(self, clients, own, message):
        ...         x = clients.copies(message.x)
        ...         return clients.resolvent(x, steps=0 * x + 0.5, centre=message.x, guesses=x)
        ...
        ...     def absorb(self, problem, shared, replies):
        ...         if replies:
        ...             total = problem.pooled(problem.stacked(replies), problem.active)
        ...             shared.x = total / problem.weights[problem.active].sum()
        >>> problem = rayrbc.problems.Federated([lambda x: x - 1, lambda x: x - 3], dimension=1)
        >>> rayrbc.solve(problem, ExactFedProx()).x.round(4)
        array([2.])
    """

    def evaluate(self, points: Array) -> Array:
        """Evaluate each client's `G_i` at its own row of `points`."""
        return self._owner.group.evaluate(self.local, points)

    def descend(self, start: Array, step: float, count: int) -> Array:
        """Return each client's point after `count` steps `x ← x - step·G_i x` from `start`.

        For a network, this is quicker than calling `evaluate` in a loop.
        """
        return self._owner.group.descend(self.local, self.copies(start), step, count)

    def resolvent(
        self,
        points: Array,
        steps: Array,
        centre: Array,
        guesses: Array,
        accuracy: float = EXACT,
        token: Any = None,
        local_steps: int = MINIBATCH_STEPS,
    ) -> Array:
        """Solve `z + steps·G_i z = point` for each client, and return the rows `z`.

        Args:
            points: A row for each client.
            steps: An array of the same shape. A client's steps may differ by coordinate only if the
                problem `has_curvatures`.
            centre: The vector from which the accuracy is measured, usually the server's point.
            guesses: The rows at which the solves begin.
            accuracy: The error that is allowed in `z`, relative to `‖z - centre‖`.
            token: Any object that you pass again only while no client's steps have changed. It
                saves a GPU from comparing them.
            local_steps: The steps that stochastic clients take, whatever the accuracy.
        """
        if isinstance(group := self._owner.group, StochasticClients):
            return group.approach(self.local, points, steps, guesses, local_steps)
        return group.resolve(self.local, points, steps, centre, guesses, accuracy, token)

    @property
    def usual_steps(self) -> int:
        """The default number of local steps: 5, or 20 for stochastic clients."""
        return MINIBATCH_STEPS if isinstance(self._owner.group, StochasticClients) else EXACT_STEPS

    def where(
        self, wanted: NDArray[np.bool_], compute: Callable[..., Array], others: Array, *rows: Array
    ) -> Array:
        """Return `compute(clients, *rows)` for the `wanted` clients, and `others` for the rest.

        A GPU computes for all clients, because that is quicker there than selecting some.
        """
        if not self.device.on_host:
            return self.device.xp.where(self.column(wanted), compute(self, *rows), others)
        found, some = others.copy(), replace(self, numbers=self.numbers[wanted])
        found[wanted] = compute(some, *(own[wanted] for own in rows))
        return found

    def copies(self, x: Array) -> Array:
        """A row that equals `x` for each client."""
        rows = self.device.xp.empty((len(self.numbers), x.shape[0]), dtype=x.dtype, device=x.device)
        rows[...] = x
        return rows

    def column(self, numbers: NDArray[Any]) -> Array:
        """Turn a number for each client into a column on the device, to multiply their rows by."""
        return self.device.put(self._in_precision(numbers)[:, None])

    def _in_precision(self, numbers: NDArray[Any]) -> NDArray[Any]:
        is_real = numbers.dtype.kind == "f"
        return numbers.astype(self._owner.group.precision, copy=False) if is_real else numbers

    def rows_of(self, state: Array) -> Array:
        """The active clients' rows of an array in `own`."""
        if len(self.numbers) == len(self.owned):
            return self.device.xp.asarray(state, copy=True)
        return self.device.xp.take(state, self.device.put(self.local), axis=0)

    def set_rows(self, state: Array, rows: Array) -> None:
        """Write the active clients' rows of an array in `own`."""
        if self.device.on_host:
            state[self.local] = rows
        elif len(self.numbers) == len(self.owned):
            state[...] = rows
        else:  # the array API has no assignment through an array of indices
            for row, client in enumerate(self.local.tolist()):
                state[client, ...] = rows[row, ...]


@dataclass(frozen=True)
class FederatedBlock(Block):
    """One active client of a `Federated` problem, as its worker sees it.

    Attributes:
        number: The client's number, counted from 0.
        probability: The probability that it is active in a round.
        round: How many rounds came before.
    """

    _owner: Any

    @property
    def weight(self) -> float:
        """The client's weight `w_i`. The weights add up to 1."""
        return float(self._owner.weights[self.number])

    @property
    def lipschitz(self) -> float:
        """The Lipschitz constant of `G_i`, estimated from below."""
        return float(self._owner.constants[self.number])

    def evaluate(self, x: Array) -> Array:
        """`G_i x`: the gradient of the client's loss, with any `l2` term, or a game's operator."""
        return self._alone.evaluate(x[None, :] * 1.0)[0, :]

    def resolvent(self, x: Array, step: float) -> Array:
        """The `z` with `z + step·G_i z = x`."""
        point = x[None, :] * 1.0
        return self._alone.resolvent(point, 0 * point + step, x, point)[0, :]

    @property
    def _alone(self) -> FederatedBatch:
        return FederatedBatch(np.array([self.number]), self.round, self._owner)


@dataclass(frozen=True)
class FederatedView(View):
    """The problem `0 ∈ Σ w_i G_i x + Tx`, as the server sees it. The answer is `shared.x`.

    Most methods need only `weights`, `lipschitz`, `prox` and `evaluate`.

    A method that takes its steps from `curvatures` can set `allows_centring = True`. The features
    of a linear model are then centred, and `shared.x` holds the coefficients of the centred model.

    Attributes:
        probabilities: For each client, the probability that it is active in a round.
        round: How many rounds came before.
        staleness: Under `async`, the most rounds that may end between a message and its reply.
    """

    @property
    def device(self) -> Device:
        """The device that holds `shared.x` and the replies: the CPU, except in `feddr_anderson`."""
        device: Device = self._coordinator.device
        return device

    @property
    def weights(self) -> Vector:
        """The clients' weights `w_i`, which add up to 1."""
        return read_only(self._coordinator.federation.weights)

    @property
    def lipschitz(self) -> Vector:
        """Each client's Lipschitz constant, estimated from below. The first use costs a round."""
        return read_only(self._coordinator.counted_constants())

    @property
    def is_stochastic(self) -> bool:
        """Whether the clients return random estimates."""
        return bool(self._coordinator.is_stochastic)

    @property
    def usual_steps(self) -> int:
        """The default number of local steps: 5, or 20 for stochastic clients."""
        return MINIBATCH_STEPS if self.is_stochastic else EXACT_STEPS

    @property
    def safe_step(self) -> float:
        """A forward step that suits every client: one over the largest Lipschitz constant.

        For stochastic clients it is estimated during the run, and divided by `1 + passes/100`.
        Once a method has read it, each active client evaluates its first minibatch twice in every
        round, before and after a step. The estimate is the longest step that changes those
        gradients by 0.8 of their size on average, and by 1.9 at most. Except for networks, it is
        also limited by the curvature at the starting point.
        """
        return float(self._coordinator.safe_step())

    def prox(self, x: Array, step: float | Array = NO_STEP) -> Array:
        """The proximal map of `T`, such as an `l1` term."""
        return self._coordinator.federation.proximal(x, step)

    def evaluate(self, x: Array) -> Array:
        """`Σ w_i G_i x`, from all clients. It counts as a round and as `work`."""
        return self.pooled(self.evaluate_each(x))

    def evaluate_each(self, x: Array) -> Array:
        """A row for each `G_i x`, from an extra round with all clients."""
        points = self.device.get(x)[None]
        return self.device.put(self._coordinator.ask_clients(ClientGroup.values, points)[:, 0])

    @property
    def has_curvatures(self) -> bool:
        """Whether the clients are linear models, and `T` acts on each coordinate alone."""
        return self._coordinator.federation.regression is not None

    def curvatures(self, x: Array) -> Array:
        """A row for the diagonal of each client's Hessian, from an extra round."""
        return self._coordinator.curvatures(x)

    @property
    def active(self) -> Indices:
        """In `absorb`, the clients that have replied."""
        return np.asarray(self._coordinator.active)

    @property
    def answered(self) -> Any:
        """The message that the replies in `absorb` answer. None unless the mode is `async`."""
        return self._coordinator.answered

    def stacked(self, replies: list[Array]) -> Array:
        """The workers' replies as one array, with a row for each active client."""
        return self.device.xp.concat(
            replies or [np.zeros((0, self._coordinator.federation.dimension))]
        )

    def pooled(self, rows: Array, clients: Indices | slice = slice(None)) -> Array:
        """`Σ w_i·row_i`, over these clients."""
        return self._coordinator.federation.pooled(rows, clients)

    def by_client(self, rows: Vector) -> ByClient:
        """Mark a part of a `batched` method's message, so that each client gets only its row."""
        return ByClient(rows)

    def ask(self, hook: Callable[..., Array], message: Any) -> Vector:
        """Run an extra round with all clients, and return their stacked replies.

        `hook` is a method of your `batched` class, with the arguments of `update`.
        """
        return np.asarray(self._coordinator.ask(hook.__name__, message))

    def tell(self, hook: Callable[..., None], message: Any) -> None:
        """Like `ask`, but without replies. It travels with the next message, and costs no round."""
        self._coordinator.tell(hook.__name__, message)

    def look_ahead(self) -> None:
        """Let the next round share one exchange of messages with this review's measurement.

        Call it in `review`, and only if three things hold. The next round samples all clients.
        Your `batched` `update` does not change `own`. After it has measured, the review changes
        nothing that the next message contains.
        """
        self._coordinator.looks_ahead = True

    def go_on(self) -> None:
        """Let the workers start updates again, after `review` has called `settle`."""
        self._coordinator.team.go_on()

    @property
    def is_warm(self) -> bool:
        """Whether the run was given a start."""
        return "x" in self._coordinator.setup.start

    @property
    def mean_delay(self) -> float:
        """A measure of the delays in the mode `async`, by which to shorten steps. Otherwise 0.

        It is `τ/√n` from the analysis of ARock, where `τ` is the delay in rounds, and `n` is the
        number of groups of clients that reply together.
        """
        workers, sampler = self._coordinator.team.size, self._coordinator.sampler
        groups = sampler.rounds_per_pass * min(workers, max(sampler.mean_size, 1))
        return float(min(workers - 1, self.staleness) / groups**0.5)

    @property
    def tol(self) -> float:
        """The run's tolerance."""
        return float(self._coordinator.setup.tol)

    def stationarity(self, found: Measurement) -> float:
        """Turn the last `measure()` into a residual that grows in proportion to the error of `x`.

        Use it to detect a step that is too long.
        """
        return float(self._coordinator.monitor.stationarity(found))

    @property
    def is_stuck(self) -> bool:
        """Whether the last review found that the run has made no progress for a long time."""
        return bool(self._coordinator.headway.is_stuck)

    @property
    def was_refused(self) -> bool:
        """Whether the last review met the tolerance, but the final check of the answer failed."""
        return bool(self._coordinator.was_refused)

    def better_point(self, x: Array) -> Array | None:
        """Try Newton steps from `x`, in extra rounds, and return a better point or None.

        It works only for linear models.
        """
        better = self._coordinator.better_point(self.device.get(x))
        return None if better is None else self.device.put(better)
