"""What an operator is, and operators made from the user's functions."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector, as_real, like, namespace
from rayrbc.core.errors import InputError, check_count, check_positive


class Operator:
    """A map `G` on vectors. Your own sets `dimension`, and defines `__call__`, `block` or both.

    Constants that are left as None are estimated. The solver hands it arrays of its own, and
    copies what it returns, so it may work in place.
    """

    dimension: int
    lipschitz: float | None = None
    """`L` with `‖Gx - Gy‖ ≤ L‖x - y‖`."""
    cocoercivity: float | None = None
    """`β` with `⟨Gx - Gy, x - y⟩ ≥ β‖Gx - Gy‖²`; 0 says that `G` is merely monotone."""

    _is_defined_everywhere = False  # if so, a GPU is not waited for to see that it is

    def __call__(self, x: Array) -> Array:
        if not self.by_block:
            raise InputError(f"{type(self).__name__} must define __call__ or block.")
        return self.block(x, slice(0, self.dimension))

    def block(self, x: Array, rows: slice) -> Array:
        """`G(x)[rows]`, for any slice of consecutive rows."""
        return flat(self(x), x, self.dimension)[rows]

    @property
    def by_block(self) -> bool:
        """Whether a few rows cost less than all of them."""
        return type(self).block is not Operator.block

    def objective(self, x: Array) -> float | None:
        """The objective to report at `x`, if there is one."""
        return None

    def resolvent(self, step: float) -> "Operator":
        """`(I + step·G)⁻¹`, which Douglas-Rachford splitting needs."""
        raise InputError(f"Douglas-Rachford splitting needs {type(self).__name__}.resolvent.")

    def restrict(self, rows: slice) -> "Operator":
        """What a worker needs for evaluating these rows. They keep their numbers."""
        return self

    def load(self, device: Device) -> "Operator":
        """This operator with its data read and on the device. It is called in the worker."""
        return self

    def recover(self, point: Array, rows: slice) -> Array:
        """These rows of the user's `x`, from a point in this operator's variables."""
        return point[rows]

    def lift(self, x: Vector) -> Vector:
        """A point in this operator's variables that is a zero if the user's `x` is a solution."""
        return x

    def blocks(self, x: Array, slices: Sequence[slice]) -> Array:
        """Several slices of `G(x)`, joined in a new array. The user's code gets copies of `x`."""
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
    """An operator from `function(x)`, from `block(x, rows)`, or from both.

    `dimension` may be a shape. `function` then gets `x` in that shape, and so does the result.
    `block` always gets all of `x` as a vector.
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
    """`x - T(x)` for a map `T`, given whole or by block.

    The papers' methods take `T` to be nonexpansive, which makes this ½-co-coercive.
    """

    def __init__(
        self,
        function: Callable[[Array], Array] | None,
        dimension: int | tuple[int, ...],
        *,
        block: Callable[[Array, slice], Array] | None = None,
    ) -> None:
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
