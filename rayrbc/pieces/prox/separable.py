"""Maps that act coordinate by coordinate."""

from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector, as_vector, like, namespace, unmasked
from rayrbc.core.errors import InputError, check_positive
from rayrbc.linalg.elementary import soft_threshold_of
from rayrbc.linalg.fused import fused
from rayrbc.pieces.prox.base import Coordinatewise, Prox


class _Separable(Prox):
    """A weighted elastic net on a box. Each parameter is a number or has one entry a coordinate.

    `step` may have one entry a coordinate too.
    """

    defined_by = ("terms",)

    def __init__(self, l1: Any = 0.0, l2: Any = 0.0, lower: Any = None, upper: Any = None) -> None:
        given = (l1, l2, -np.inf if lower is None else lower, np.inf if upper is None else upper)
        self.terms = Coordinatewise(
            *(
                np.array(unmasked(name, term), float).reshape(-1)
                for name, term in zip(Coordinatewise._fields, given, strict=True)
            )
        )
        lengths = {term.size for term in self.terms} - {1}
        if len(lengths) > 1:
            raise InputError(f"{type(self).__name__} got vectors of lengths {sorted(lengths)}.")
        self.dimension = lengths.pop() if lengths else None
        l1, l2, lower, upper = self.terms
        for name, weight in (("l1", l1), ("l2", l2)):
            check_positive(name, float(as_vector(name, weight).min()), or_zero=True)
        empty = np.flatnonzero(~(lower <= upper) | (lower == np.inf) | (upper == -np.inf))
        if empty.size:
            raise InputError(f"No number lies between lower and upper at entry {empty[0] + 1}.")
        self._shrinks = bool(l1.any() or l2.any())
        self._clips = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self._placed: dict[str, list[Array]] = {}

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_placed": {}}  # the next process may have no such device

    def _terms_like(self, x: Array) -> list[Array]:
        place = f"{type(x).__module__} {x.device}"
        if place not in self._placed:
            self._placed[place] = [like(term, x) for term in self.terms]
        return self._placed[place]

    def __call__(self, x: Array, step: float | Array) -> Array:
        xp = namespace(x)
        l1, l2, lower, upper = self._terms_like(x)
        if self._shrinks:
            x = _shrunk(x, l1, l2, step)
        return xp.minimum(xp.maximum(x, lower), upper) if self._clips else x

    def value(self, x: Array) -> float:
        xp = namespace(x)
        l1, l2, _, _ = self._terms_like(x)
        return float(xp.sum(l1 * xp.abs(x) + l2 / 2 * x * x))

    def restrict(self, rows: slice, dimension: int) -> Prox:
        if self.dimension is None:
            return self
        return _Separable(*(term[rows] for term in self.coordinatewise(dimension)))

    def coordinatewise(self, dimension: int) -> Coordinatewise:
        return Coordinatewise(*(np.broadcast_to(term, dimension).copy() for term in self.terms))


@fused
def _shrunk(x: Array, l1: Array, l2: Array, step: float | Array) -> Array:
    return soft_threshold_of(x, l1 * step) / (1 + l2 * step)


def from_terms(terms: Coordinatewise) -> Prox:
    """The inverse of `Prox.coordinatewise`."""
    return _Separable(*terms)


class Zero(_Separable):
    """No penalty and no constraint. The map returns `x` unchanged.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import Zero
        >>> Zero()(np.array([3.0, -1.0]), 1.0).tolist()
        [3.0, -1.0]
    """

    def __init__(self) -> None:
        super().__init__()


class L1(_Separable):
    """The lasso penalty `weight·‖x‖₁`, whose map is soft thresholding.

    Args:
        weight: A number of at least 0, or a vector with one for each coordinate.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import L1
        >>> L1(1.0)(np.array([3.0, 0.5, -2.0]), 1.0).tolist()
        [2.0, 0.0, -1.0]
    """

    def __init__(self, weight: float | Vector = 1.0) -> None:
        super().__init__(l1=weight)


class SquaredL2(_Separable):
    """The ridge penalty `weight·‖x‖²/2`.

    Args:
        weight: A number of at least 0, or a vector with one for each coordinate.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import SquaredL2
        >>> SquaredL2(1.0)(np.array([3.0, -2.0]), 1.0).tolist()
        [1.5, -1.0]
    """

    def __init__(self, weight: float | Vector = 1.0) -> None:
        super().__init__(l2=weight)


class ElasticNet(_Separable):
    """The penalty `l1·‖x‖₁ + l2·‖x‖²/2`.

    Args:
        l1: The lasso weight: a number of at least 0, or a vector with one for each coordinate.
        l2: The ridge weight: a number of at least 0, or a vector with one for each coordinate.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import ElasticNet
        >>> ElasticNet(l1=1.0, l2=1.0)(np.array([3.0, 0.5]), 1.0).tolist()
        [1.0, 0.0]
    """

    def __init__(self, l1: float | Vector, l2: float | Vector) -> None:
        super().__init__(l1=l1, l2=l2)


class Box(_Separable):
    """The constraint `lower ≤ x ≤ upper`.

    Args:
        lower: A number, a vector with one for each coordinate, or None for no lower bound. Entries
            may be `-inf`.
        upper: A number, a vector, or None for no upper bound. Entries may be `inf`.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import Box
        >>> Box(0.0, 1.0)(np.array([-2.0, 0.5, 3.0]), 1.0).tolist()
        [0.0, 0.5, 1.0]
    """

    def __init__(
        self, lower: float | Vector | None = None, upper: float | Vector | None = None
    ) -> None:
        super().__init__(lower=lower, upper=upper)


class NonNegative(_Separable):
    """The constraint `x ≥ 0`.

    Examples:
        >>> import numpy as np
        >>> from rayrbc.prox import NonNegative
        >>> NonNegative()(np.array([-2.0, 3.0]), 1.0).tolist()
        [0.0, 3.0]
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)
