"""Kernels: the reference functions `h` whose Bregman distance `D` measures a step."""

from abc import ABC, abstractmethod
from typing import ClassVar

from rayrbc.core.arrays import Array, namespace
from rayrbc.linalg.compiling import inlined
from rayrbc.linalg.elementary import soft_threshold_of

LEAST_CONSTANT = 1e-200  # lets a coordinate without curvature fall to its bound


class Kernel(ABC):
    """A reference function that is a sum over coordinates."""

    name: ClassVar[str]
    positive: ClassVar[bool] = True  # whether it confines `x` to the non-negative orthant
    symmetry: ClassVar[float] = 0.0  # θ, the infimum of D(x, y) / D(y, x)

    @abstractmethod
    def step(self, x: Array, gradient: Array, constant: Array, l1: Array, l2: Array) -> Array:
        """`argmin_u gradient·u + constant·D(u, x) + l1·|u| + l2/2·u²`, for each coordinate."""


class Euclidean(Kernel):
    """The kernel `h(x) = x²/2`, which gives ordinary proximal gradient steps.

    It is the default for every loss but those for counts.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, Euclidean, LeastSquares
        >>> problem = Composite([[1.0], [1.0]], LeastSquares([-1.0, -3.0]), kernel=Euclidean())
        >>> rayrbc.solve(problem).x.round(2)
        array([-2.])
    """

    name = "Euclidean"
    positive = False
    symmetry = 1.0

    def step(self, x: Array, gradient: Array, constant: Array, l1: Array, l2: Array) -> Array:
        return soft_threshold_of(constant * x - gradient, l1) / (constant + l2)


class Burg(Kernel):
    """The kernel `h(x) = -log x`, Burg's entropy, which confines `x` to non-negative values.

    It is the default for the `Poisson` loss.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Burg, Composite, Poisson
        >>> problem = Composite([[1.0], [1.0]], Poisson([1, 3]), kernel=Burg())
        >>> rayrbc.solve(problem).x.round(2)
        array([2.])
    """

    name = "Burg"

    def step(self, x: Array, gradient: Array, constant: Array, l1: Array, l2: Array) -> Array:
        middle = constant + x * (gradient + l1)
        root = namespace(x).sqrt(middle * middle + 4 * l2 * constant * x * x)
        return 2 * constant * x / (middle + root)


class Shannon(Kernel):
    """The kernel `h(x) = x log x`, which confines `x` to non-negative values.

    This is the Boltzmann-Shannon entropy, and the default for the `ReverseKL` loss. Its step has no
    closed form with an `l2` penalty, which therefore needs `constants="local"`.

    Examples:
        >>> import rayrbc
        >>> from rayrbc.problems import Composite, ReverseKL, Shannon
        >>> problem = Composite([[1.0], [1.0]], ReverseKL([1, 4]), kernel=Shannon())
        >>> rayrbc.solve(problem).x.round(2)
        array([2.])
    """

    name = "Shannon"

    def step(self, x: Array, gradient: Array, constant: Array, l1: Array, l2: Array) -> Array:
        return x * namespace(x).exp(-(gradient + l1) / constant)


@inlined
def burg_growth(slope: Array, steepness: Array, x: Array) -> Array:
    """`max(slope, 0) / max(x, 1/steepness)`: the most that a step adds to a curvature for counts.

    It makes a step down Burg's, with the pole moved as far as `steepness` allows. Written without
    `max`, it serves compiled code, and as `py_func` the arrays of any device.
    """
    reach = steepness * x
    return (slope + abs(slope)) * steepness / (reach + 1 + abs(reach - 1))
