"""What an operator is, and operators made from the user's functions."""

from collections.abc import Callable, Sequence

from rayrbc.core.arrays import Array, Device, Vector, namespace, sized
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

    def __call__(self, x: Array) -> Array:
        if not self.by_block:
            raise InputError(f"{type(self).__name__} must define __call__ or block.")
        return self.block(x, slice(0, self.dimension))

    def block(self, x: Array, rows: slice) -> Array:
        """`G(x)[rows]`, for any slice of consecutive rows."""
        return self(x)[rows]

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
            return pick(sized(self(x * 1.0), self.dimension), slices) * 1.0
        return join([sized(self.block(x * 1.0, r), r.stop - r.start) * 1.0 for r in slices])


def evaluator(operator: Operator) -> Callable[[Array], Array]:
    """All of `G(x)`, with the care of `Operator.blocks`."""
    return lambda x: operator.blocks(x, [slice(0, operator.dimension)])


def join(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else namespace(parts[0]).concat(parts)


def pick(vector: Array, slices: Sequence[slice]) -> Array:
    return join([vector[rows] for rows in slices])


class Function(Operator):
    """An operator from `function(x)`, from `block(x, rows)`, or from both."""

    defined_by = ("whole", "partial", "dimension", "lipschitz", "cocoercivity")

    def __init__(
        self,
        function: Callable[[Array], Array] | None,
        dimension: int,
        *,
        block: Callable[[Array, slice], Array] | None = None,
        lipschitz: float | None = None,
        cocoercivity: float | None = None,
    ) -> None:
        if not (callable(function) or callable(block)):
            raise InputError(
                "An operator needs a function of x, or block=, a function of x and rows."
            )
        check_count("dimension", dimension)
        if lipschitz is not None:
            check_positive("lipschitz", lipschitz)
        if cocoercivity is not None:
            check_positive("cocoercivity", cocoercivity, or_zero=True)
        self.whole, self.partial, self.dimension = function, block, dimension
        self.lipschitz, self.cocoercivity = lipschitz, cocoercivity

    def __call__(self, x: Array) -> Array:
        return self.whole(x) if self.whole else super().__call__(x)

    def block(self, x: Array, rows: slice) -> Array:
        return self.partial(x, rows) if self.partial else super().block(x, rows)

    @property
    def by_block(self) -> bool:
        return self.partial is not None


class FixedPoint(Function):
    """`x - T(x)` for a nonexpansive map `T`, given whole or by block. It is ½-co-coercive."""

    def __init__(
        self,
        function: Callable[[Array], Array] | None,
        dimension: int,
        *,
        block: Callable[[Array, slice], Array] | None = None,
    ) -> None:
        super().__init__(function, dimension, block=block, lipschitz=2.0, cocoercivity=0.5)

    def __call__(self, x: Array) -> Array:
        if not self.whole:
            return super().__call__(x)
        return x - sized(self.whole(x * 1.0), self.dimension)

    def block(self, x: Array, rows: slice) -> Array:
        if not self.partial:
            return super().block(x, rows)
        return x[rows] - sized(self.partial(x * 1.0, rows), rows.stop - rows.start)
