"""What an operator is, and operators made from the user's functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, as_real, like, namespace
from rayrbc.core.errors import InputError, check_count, check_positive


class Operator:
    """The base class of operators: maps `G` from vectors to vectors of the same length.

    A subclass sets `dimension`, and defines `__call__`, `block` or both. These get a copy of `x`,
    and what they return is copied, so they may work in place. Constants that are left as None are
    estimated from a few dozen evaluations.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.operators import Operator
        >>> class Cubic(Operator):
        ...     dimension = 2
        ...
        ...     def __call__(self, x):
        ...         return x**3 + x - [2, 10]
        >>> rayrbc.solve(rayrbc.problems.Equation(Cubic())).x.round(4)
        array([1., 2.])
    """

    dimension: int
    """The length of `x`."""
    lipschitz: float | None = None
    """`L` with `‖Gx - Gy‖ ≤ L‖x - y‖`."""
    cocoercivity: float | None = None
    """`β` with `⟨Gx - Gy, x - y⟩ ≥ β‖Gx - Gy‖²`; 0 says that `G` is merely monotone."""

    _is_defined_everywhere = False  # if so, a GPU is not waited for to see that it is

    def __call__(self, x: Array) -> Array:
        """Evaluate `G(x)`.

        Args:
            x: A vector of length `dimension`. On a GPU it may be a CuPy array.
        """
        if not self.by_block:
            raise InputError(f"{type(self).__name__} must define __call__ or block.")
        return self.block(x, slice(0, self.dimension))

    def block(self, x: Array, rows: slice) -> Array:
        """Evaluate `G(x)[rows]`. Define it if a few rows cost less than all of them.

        Args:
            x: The whole vector.
            rows: Any slice of consecutive rows.
        """
        return flat(self(x), x, self.dimension)[rows]

    @property
    def by_block(self) -> bool:
        """Whether a few rows cost less than all of them."""
        return type(self).block is not Operator.block

    def objective(self, x: Array) -> float | None:
        """Return the objective to report in the history, or None if there is none.

        Args:
            x: The whole vector.
        """
        return None

    def resolvent(self, step: float) -> "Operator":
        """Return the operator `(I + step·G)⁻¹`. Only `DouglasRachford` needs it.

        Args:
            step: A positive number.
        """
        raise InputError(
            f"Douglas-Rachford splitting needs a resolvent, and {type(self).__name__} has none. "
            "Choose another splitting, or define resolvent in a subclass of Operator."
        )

    def restrict(self, rows: slice) -> "Operator":
        """Return the operator to send to a worker. Override it to leave out other rows' data.

        Args:
            rows: The rows that this worker evaluates. They keep their numbers.
        """
        return self

    def load(self, device: Device) -> "Operator":
        """Return this operator with its data read and on the device. It is called in the worker.

        Args:
            device: The worker's CPU or GPU. `device.put(array)` moves an array there.
        """
        return self

    def recover(self, point: Array, rows: slice) -> Array:
        """Return rows of the solution `x`, for an operator that works in other variables.

        Args:
            point: A whole vector in this operator's variables.
            rows: The rows of `x` that are wanted.
        """
        return point[rows]

    def lift(self, x: Vector) -> Vector:
        """Return a point in this operator's variables that is a zero if `x` is a solution.

        Args:
            x: A start, in the problem's own variables.
        """
        return x

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        """Return several slices of `G(x)`, joined in a new array. The solver calls this.

        Args:
            x: The whole vector. `__call__` and `block` get copies of it.
            slices: Slices of consecutive rows.
        """
        if not self.by_block:
            return pick(flat(self(x * 1.0), x, self.dimension), slices) * 1.0
        return join([flat(self.block(x * 1.0, r), x, r.stop - r.start) * 1.0 for r in slices])


def flat(values: Any, x: Array, size: int, source: str = "The operator") -> Array:
    """What a user's function returned for `x`, as a vector. A list or any shape will do."""
    if values is None:
        raise InputError(f"{source} must return {size} number(s), but returned None.")
    if isinstance(x, np.ndarray):
        if type(values) is not np.ndarray or values.dtype.kind != "f":
            values = as_real(f"What {source.lower()} returns", values)
    elif not hasattr(values, "shape"):
        values = like(values, x)
    if values.shape == (size,):
        return values
    if values.size != size:
        raise InputError(f"{source} must return an array of shape ({size},), not {values.shape}.")
    return namespace(values).reshape(values, (size,))


def shaped(x: Array, shape: tuple[int, ...] | None) -> Array:
    return x if shape is None else namespace(x).reshape(x, shape)


def evaluator(operator: Operator) -> Callable[[Array], Array]:
    """All of `G(x)`, with the care of `Operator.blocks`."""
    return lambda x: operator.blocks(x, [slice(0, operator.dimension)])


def join(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)


def pick(vector: Array, slices: Sequence[slice]) -> Array:
    return join([vector[rows] for rows in slices])


class Function(Operator):
    """An operator `G` that is given by a Python function.

    The function gets a copy of `x`, and what it returns is copied, so it may work in place. It may
    return a list, an array of any shape with the right number of entries, or a scalar if there is
    one unknown.

    Checking a solution takes about a dozen evaluations, plus one for each unknown if there are at
    most 30. Noise in the values adds 20, and an entry that tends to zero can double the count.
    Stiff terms add a few evaluations for each unknown, or 30 in all above 200 unknowns.

    Args:
        function: A function of `x` that returns `G(x)`, or None if `block` is given.
        dimension: The length of `x`, or its shape. With a shape, `function` gets `x` in that shape,
            and the result has it too.
        block: A function of `x` and a slice `rows` that returns `G(x)[rows]`. It always gets all of
            `x` as a vector. With it, a block's update and a worker evaluate only their own rows.
        lipschitz: `L` with `‖Gx - Gy‖ ≤ L‖x - y‖`. By default it is estimated.
        cocoercivity: `β` with `⟨Gx - Gy, x - y⟩ ≥ β‖Gx - Gy‖²`, or 0 if `G` is merely monotone. By
            default it is estimated.

    Examples:
        >>> import numpy as np, rayrbc
        >>> from rayrbc.operators import Function
        >>> operator = Function(lambda x: np.exp(x) - 2, 1)
        >>> rayrbc.solve(rayrbc.problems.Equation(operator)).x.round(4)
        array([0.6931])
    """

    defined_by = ("whole", "partial", "dimension", "lipschitz", "cocoercivity")

    def __init__(
        self,
        function: Callable[[Array], Array] | None,
        dimension: int | tuple[int, ...],
        *,
        block: Callable[[Array, slice], Array] | None = None,
        lipschitz: float | None = None,
        cocoercivity: float | None = None,
    ) -> None:
        if not (callable(function) or callable(block)):
            raise InputError(
                "An operator needs a function of x, or block=, a function of x and rows."
            )
        self.x_shape = tuple(dimension) if isinstance(dimension, tuple | list) else None
        sizes: Any = [dimension] if self.x_shape is None else self.x_shape
        for size in sizes:
            check_count("dimension", size)
        if lipschitz is not None:
            check_positive("lipschitz", lipschitz)
        if cocoercivity is not None:
            check_positive("cocoercivity", cocoercivity, or_zero=True)
        self.whole, self.partial, self.dimension = function, block, math.prod(sizes)
        self.lipschitz, self.cocoercivity = lipschitz, cocoercivity

    def __call__(self, x: Array) -> Array:
        return self._whole(x) if self.whole else super().__call__(x)

    def _whole(self, x: Array) -> Array:
        assert self.whole
        return flat(self.whole(shaped(x, self.x_shape)), x, self.dimension)

    def block(self, x: Array, rows: slice) -> Array:
        return self.partial(x, rows) if self.partial else super().block(x, rows)

    @property
    def by_block(self) -> bool:
        return self.partial is not None


class FixedPoint(Function):
    """The operator `x - T(x)`, whose zeros are the fixed points of a map `T`.

    The default method, `Anderson`, assumes nothing about `T`. The others assume that it is
    nonexpansive, which makes this operator ½-co-coercive.

    Args:
        function: A function of `x` that returns `T(x)`, as in `Function`, or None if `block` is
            given.
        dimension: The length of `x`, or its shape.
        block: A function of the vector `x` and a slice `rows` that returns `T(x)[rows]`. With it,
            each worker evaluates only its own rows.

    Examples:
        >>> import numpy as np, rayrbc
        >>> from rayrbc.operators import FixedPoint
        >>> A = np.array([[0.0, 0.5], [0.5, 0.0]])
        >>> lyapunov = FixedPoint(lambda X: A @ X @ A.T + np.eye(2), (2, 2))
        >>> rayrbc.solve(rayrbc.problems.Equation(lyapunov)).x.diagonal().round(4)
        array([1.3333, 1.3333])
    """

    def __init__(
        self,
        function: Callable[[Array], Array] | None,
        dimension: int | tuple[int, ...],
        *,
        block: Callable[[Array, slice], Array] | None = None,
    ) -> None:
        # The papers call it 1-co-coercive, which `T = -I` refutes.
        super().__init__(function, dimension, block=block, lipschitz=2.0, cocoercivity=0.5)

    def __call__(self, x: Array) -> Array:
        if not self.whole:
            return super().__call__(x)
        return x - self._whole(x * 1.0)

    def block(self, x: Array, rows: slice) -> Array:
        return x[rows] - self.image(x, rows) if self.partial else super().block(x, rows)

    def image(self, x: Array, rows: slice) -> Array:
        """`T(x)[rows]`, which keeps the digits of entries far below those of `x`."""
        if self.partial:
            return flat(self.partial(x * 1.0, rows), x, rows.stop - rows.start)
        return self._whole(x * 1.0)[rows]
