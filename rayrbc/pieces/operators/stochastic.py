"""Operators that are known only by random estimates, such as gradients on minibatches."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array
from rayrbc.core.errors import InputError
from rayrbc.pieces.operators.base import Function

NO_VERDICT = (
    "The operator is stochastic, so no point can be shown to solve the problem. "
    "Leave stop.tol out, and give a budget such as stop.max_passes."
)
PASSES_TO_HALVE = 100
UPDATE, EXTRA_ROUND, MONITORING = range(3)  # purposes, each with draws of its own

_generator: ContextVar[np.random.Generator | None] = ContextVar("generator", default=None)


class Stochastic(Function):
    """An operator that is known only by unbiased random estimates, such as minibatch gradients.

    It serves as the operator of an `Equation`, or as a client of `Federated`. Automatic steps then
    shrink during the run, so that the noise averages out. No point can be shown to be a solution,
    so give the run a budget such as `max_passes`, and no tolerance.

    All randomness must come from `rng`, a NumPy generator that depends on the run's seed, the block
    or client, and the round. So monitoring, resuming and the number of workers change no iterate of
    a synchronous run. For a client, each call draws new random numbers. For an equation, all calls
    for one block in one round draw the same numbers. Outside a run, every call draws the same.

    On an equation, `rcog` (the default), `og`, `sboe` and `rcfa` choose their own steps, while
    `arcog`, `arbc` and `halpern` need a given `step`. Methods that extrapolate, such as `anderson`
    and `feddr_anderson`, are refused. An equation's proximal map is applied by the splitting
    `backward_forward`, which keeps the estimates unbiased. The built-in methods skip their reviews,
    which need exact values. The `review` of your own method is still called, and adds a row to the
    history.

    Args:
        function: A function of `x` and `rng` that estimates `G(x)`, or None if `block` is given.
        dimension: The length of `x`, or its shape.
        block: A function of the vector `x`, a slice `rows` and `rng` that estimates `G(x)[rows]`.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Stochastic
        >>> noisy = Stochastic(lambda x, rng: x - rng.normal(3.0, 0.01), 1)
        >>> rayrbc.solve(rayrbc.problems.Equation(noisy), max_passes=50).x.round(1)
        array([3.])
    """

    def __init__(
        self,
        function: Callable[[Array, np.random.Generator], Array] | None,
        dimension: int | tuple[int, ...],
        *,
        block: Callable[[Array, slice, np.random.Generator], Array] | None = None,
    ) -> None:
        if not (callable(function) or callable(block)):
            raise InputError(
                "A stochastic operator needs a function of x and rng, or block=, a function of x, "
                "rows and rng."
            )
        super().__init__(
            function and _with_rng(function), dimension, block=block and _with_rng(block)
        )


def _with_rng(function: Callable[..., Array]) -> Callable[..., Array]:
    return partial(_called_with_rng, function)


def _called_with_rng(function: Callable[..., Array], *arguments: Any) -> Array:
    return function(*arguments, _generator.get() or np.random.default_rng(0))


@contextmanager
def drawing_from(rng: np.random.Generator) -> Iterator[None]:
    """Inside, this thread's stochastic operators get `rng`, whatever they are wrapped in."""
    token = _generator.set(rng)
    try:
        yield
    finally:
        _generator.reset(token)


def step_decay(passes: float) -> float:
    """The factor of an automatic step. It falls so that noise averages out, yet sums to ∞."""
    return 1 / (1 + passes / PASSES_TO_HALVE)


class Draws(dict[int, np.random.Generator]):
    """Each block's generator in one round. The set-up is round -1."""

    def __init__(self, seed: int, round_: int, purpose: int) -> None:
        self.seed, self.round, self.purpose = seed, round_, purpose

    def __missing__(self, block: int) -> Any:
        key = (self.round + 1, block, self.purpose)
        self[block] = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))
        return self[block]
