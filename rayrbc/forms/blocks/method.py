"""The base of every method that updates sampled blocks: the papers', and your own."""

import copy
import importlib
import re
from abc import abstractmethod
from typing import Any, ClassVar, Self

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError
from rayrbc.forms.blocks.state import State
from rayrbc.protocol import Coordinator, Measurement, Method, Problem, Setup, Shard
from rayrbc.samplings.rounds import Rounds


class BlockMethod(Method):
    """The base class of methods that update sampled blocks. Subclass it to write your own.

    A subclass defines `update` and `absorb`, and may define the other hooks. In each round, the
    sampling picks some blocks, and `announce` makes a message. Then `update` runs on the worker of
    each picked block, and `absorb` takes in the replies on the driver. rayrbc computes the
    residual, and decides when the run has converged. docs/extending.md is a guide.

    The instance's attributes are its settings, and must not change. Everything that changes during
    a run belongs in a block's state `own` or in the driver's state `shared`, because a checkpoint
    holds only those. Messages and replies are dense arrays, numbers and slices, alone or in tuples,
    lists and dictionaries. On a GPU, a block's arrays are CuPy's, while the driver's are NumPy's.
    `rayrbc.views` describes the `block` and the `problem` that hooks are given.

    A method that sets `batched` is much faster, because one call of a hook handles all of a
    worker's sampled blocks. The hooks then get a `Batch` in place of a block. Each worker has one
    `own` state and gives one reply, and the first axis of each array in `own` must run over the
    worker's blocks or coordinates. Its states, messages and replies are neither copied nor checked,
    so take care not to change an array that is shared.

    The history's `work` counts every call of `evaluate`, `resolvent` and `problem.measure`. On a
    `Composite` or `LinearlyConstrained` problem, each update counts as one product with
    `block.matrix` and one with its transpose. Further calls of a `Composite` block's `gradient` are
    counted too, but further products that you compute yourself are not.

    Attributes:
        solves: The form of problem that it solves: `Equation`, `Federated`, `Composite` or
            `LinearlyConstrained`. If you leave it unset, any of them is accepted.
        name: Its name in results and reports. The default is the class's name in snake case.
        modes: The values of the engine's `mode` that it supports. The default is
            `("sync", "async")`.
        batched: Whether one call of a hook handles all of a worker's sampled blocks. The default is
            False.
        replies_add_up: Whether `absorb` gets only the sum of a round's replies, as a list of at
            most one entry. It needs `batched`. The default is False.
        needs_server: Set this to False to have each worker keep a copy of `shared` and run the
            driver's hooks on it. No reply then passes through the driver. The hooks must compute
            the same on every copy.
        allows_centring: Whether a federated linear model may centre its features. `shared.x` then
            holds the coefficients of the centred model. Set it if the method takes its steps from
            `problem.curvatures`. The default is False.

    Examples:
        This batched method takes a step along the operator in each sampled block.

        >>> import rayrbc
        >>> class Descent(rayrbc.BlockMethod):
        ...     solves = rayrbc.problems.Equation
        ...     batched, needs_server = True, False
        ...
        ...     def announce(self, problem, shared):
        ...         return shared.x
        ...
        ...     def update(self, batch, own, x):
        ...         return batch.coordinates, batch.evaluate(x)
        ...
        ...     def absorb(self, problem, shared, replies):
        ...         for coordinates, values in replies:
        ...             shared.x[coordinates] -= problem.cocoercivity * values
        >>> game = rayrbc.problems.minimax(10, blocks=5)
        >>> rayrbc.solve(game, Descent(), sampling="nice", tol=1e-4).status
        'converged'
    """

    solves: ClassVar[type[Problem]] = Problem  # type: ignore[type-abstract]
    modes: ClassVar[tuple[str, ...]] = ("sync", "async")
    batched: ClassVar[bool] = False
    replies_add_up: ClassVar[bool] = False
    needs_server: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "name" not in vars(cls):
            cls.name = re.sub("(?<=[a-z])(?=[A-Z])", "_", cls.__name__).lower()

    @property
    def allows_centring(self) -> bool:
        """Whether a federated linear model may centre its columns, and `shared.x` with them."""
        return False

    def init_block(self, block: Any, own: State, x: Array) -> Any:
        """Set up a block's state before the first round. It runs on the block's worker.

        Args:
            block: The block, or a batch of all the worker's blocks.
            own: The block's state. Add every entry that it will need, with the same names for all
                blocks.
            x: The whole starting point.

        Returns:
            A reply for `init`, or None.
        """
        return None

    def init(self, problem: Any, shared: State, replies: list[Any]) -> None:
        """Set up the shared state, after `init_block`. It runs on the driver.

        Args:
            problem: The view of the problem.
            shared: The shared state. Add every entry that it will need.
            replies: What each call of `init_block` returned, in block order.
        """

    def announce(self, problem: Any, shared: State) -> Any:
        """Make the message for this round's blocks. It runs on the driver.

        Args:
            problem: The view of the problem.
            shared: The shared state.

        Returns:
            The message. By default it is all of `shared`. Return less to send less.
        """
        return shared

    @abstractmethod
    def update(self, block: Any, own: State, message: Any) -> Any:
        """Update one sampled block, or a batch of them. It runs on the block's worker.

        Args:
            block: The block, or the batch.
            own: The block's state, which this hook may change.
            message: What `announce` returned. It is read-only.

        Returns:
            A reply for `absorb`.
        """

    @abstractmethod
    def absorb(self, problem: Any, shared: State, replies: list[Any]) -> None:
        """Finish a round by updating the shared state. It runs on the driver.

        Args:
            problem: The view of the problem.
            shared: The shared state, which this hook may change.
            replies: What each call of `update` returned, in block order. The list is empty if the
                round sampled no block.
        """

    def report(self, problem: Any, shared: State) -> Array | None:
        """Compute the method's current point, if the shared state holds it only implicitly.

        The run measures, checks and returns that point. This hook runs on the driver, may be called
        after any round, and must not change the state.

        Args:
            problem: The view of the problem.
            shared: The shared state.

        Returns:
            The array to use in place of `shared.x`, or in place of `shared.y` for a
            `LinearlyConstrained` problem. None means that entry itself.
        """
        return None

    def report_block(self, block: Any, own: State, shared: State) -> Array | None:
        """Compute a block's part of the current point, if its state holds that only implicitly.

        This is `report` for the forms whose blocks hold `x`: `Composite` and `LinearlyConstrained`.
        It runs on the block's worker, and must not change either state.

        Args:
            block: The block, or a batch of all the worker's blocks.
            own: The block's state.
            shared: A copy of the shared state.

        Returns:
            The array to use in place of `own.x`, or None for `own.x` itself.

        Examples:
            This is Fercoq and Richtárik's APPROX. Its point is `z + θ²u`, with `z` in `own.x`.

            >>> import numpy as np
            >>> import rayrbc
            >>> class Approx(rayrbc.BlockMethod):
            ...     solves = rayrbc.problems.Composite
            ...
            ...     def init_block(self, block, own, x):
            ...         own.u = 0 * own.x
            ...
            ...     def init(self, problem, shared, replies):
            ...         shared.theta = shared.last_theta = 1 / problem.blocks
            ...         shared.image_of_u = 0 * shared.image
            ...
            ...     def update(self, block, own, message):
            ...         theta, gain = message.theta, message.theta / block.probability
            ...         step = 1 / (gain * block.lipschitz)
            ...         slope = block.gradient(message.image + theta**2 * message.image_of_u)
            ...         last, own.x = own.x, block.prox(own.x - step * slope, step)
            ...         lag = (gain - 1) / theta**2
            ...         own.u += lag * (own.x - last)
            ...         return block.matrix @ (own.x - last), lag
            ...
            ...     def absorb(self, problem, shared, replies):
            ...         for change, lag in replies:
            ...             shared.image += change
            ...             shared.image_of_u += lag * change
            ...         theta = shared.last_theta = shared.theta
            ...         shared.theta = (np.sqrt(theta**4 + 4 * theta**2) - theta**2) / 2
            ...
            ...     def report_block(self, block, own, shared):
            ...         return own.x + shared.last_theta**2 * own.u
            >>> rng = np.random.default_rng(0)
            >>> samples = rng.standard_normal((50, 10)), rng.standard_normal(50)
            >>> problem = rayrbc.problems.lasso(samples, l1=0.05)
            >>> rayrbc.solve(problem, Approx(), sampling="uniform", tol=1e-4).status
            'converged'
        """
        return None

    def review(self, problem: Any, shared: State) -> Measurement | None:
        """Adapt steps, restart or extrapolate. It runs on the driver, every one or few passes.

        `problem.measure()` gives the current `residual` and `objective`. In the mode `async`, call
        `problem.settle()` before you change the state.

        Args:
            problem: The view of the problem.
            shared: The shared state, which this hook may change.

        Returns:
            The result of `problem.measure()`, if the point has not moved since that call. This
            saves the run from measuring again. Otherwise None.
        """
        return None

    def rounds_until_review(self, problem: Any, shared: State) -> int | None:
        """Choose when `review` is next called. It runs on the driver.

        Args:
            problem: The view of the problem.
            shared: The shared state.

        Returns:
            A number of rounds, or None for the problem's usual interval.
        """
        return None

    def resume(self, problem: Any, shared: State) -> None:
        """Rebuild what a checkpoint does not keep. It runs on the driver, after one is loaded.

        Args:
            problem: The view of the problem.
            shared: The restored state. Its entries whose names begin with `_` were not restored.
        """

    def kernel(self, batch: Any, own: State, problem: Any, shared: State, rounds: Rounds) -> bool:
        """Run many rounds at once in compiled code, with the same effect as the other hooks.

        It is tried only for a `batched` method, and only if one process has all blocks on its CPU.

        Args:
            batch: A batch of all blocks.
            own: The blocks' state.
            problem: The view of the problem.
            shared: The shared state.
            rounds: The rounds to run. Round `k` samples the blocks
                `rounds.blocks[rounds.starts[k]:rounds.starts[k + 1]]`.

        Returns:
            True if it has run them. False, with nothing changed, leaves them to the other hooks.
        """
        return False

    def restated(self, problem: Any) -> Any:
        form = importlib.import_module(problem.rounds) if problem.rounds else None
        restate = getattr(form, "restated", None)
        return restate(problem) if restate else problem

    def split(self, problem: Any, setup: Setup) -> tuple[Coordinator, list[Shard]]:
        if not problem.rounds:
            raise InputError(
                "A BlockMethod solves Equation, Federated, Composite, LinearlyConstrained, "
                f"but not {type(problem).__name__}."
            )
        form = importlib.import_module(problem.rounds)
        parts: tuple[Coordinator, list[Shard]] = form.split(self, problem, setup)
        return parts

    def _copied(self) -> Self:
        """Each shard and the coordinator have one, as they would in processes of their own."""
        try:
            return copy.deepcopy(self)
        except TypeError as error:
            raise InputError(f"The settings of {self.name} must be picklable: {error}.") from error
