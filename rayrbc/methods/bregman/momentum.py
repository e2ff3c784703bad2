"""What ARBCD adds to the compiled loop."""

from typing import Any, NamedTuple

from rayrbc.core.arrays import Vector, read_only
from rayrbc.linalg.compiling import inlined


class Momentum(NamedTuple):
    """The loop steps the paper's `z`, and takes gradients at `y = z + scale·drift`."""

    weights: Vector  # β, for each round
    scales: Vector  # for each round
    exponent: float  # γ
    marginals: Vector
    drift: Vector
    caution: float  # multiplies the constants
    product: Vector  # A·drift
    change: Vector  # receives the change of that, and may be the same array

    @classmethod
    def of(cls, *fields: Any) -> "Momentum":
        """With the types that the loop is compiled for."""
        given = cls(*fields)
        inputs = ("weights", "scales", "marginals", "product")
        views: dict[str, Any] = {name: read_only(getattr(given, name)) for name in inputs}
        return given._replace(exponent=float(given.exponent), **views)


@inlined
def seen(z: Vector, row: int, momentum: Momentum | None, k: int) -> float:
    """An entry of `Ay` in round `k`."""
    entry: float = z[row]
    if momentum is not None:
        entry = entry + momentum.scales[k] * momentum.product[row]
    return entry
