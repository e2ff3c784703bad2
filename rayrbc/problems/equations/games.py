"""The quadratic games of Tran-Dinh and Luo, sections 6.1 to 6.3."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from rayrbc.core.arrays import Matrix, Vector, as_vector
from rayrbc.core.errors import InputError, check_count, check_flags, check_limit
from rayrbc.forms.equation.form import Equation
from rayrbc.linalg.threads import default_threads, map_on_threads
from rayrbc.pieces.operators.affine import Affine, RowSource
from rayrbc.pieces.prox import Product, Simplex
from rayrbc.readers.limits import check_memory

MOST_SAMPLES_DRAWN = 16  # more are replaced by a Gaussian with the same two moments
LARGEST_GENERATED_WHOLE = 8000
LARGEST_HELD_WHOLE = 50_000  # 20 GB
LARGEST = 1_000_000  # 8 TB, across a cluster
MOST_SAMPLES = 10**12
TILE = 256


def minimax(
    dimension: int = 1000,
    *,
    blocks: int | Sequence[int] | None = None,
    simplices: bool = False,
    floor: float = 0.0,
    samples: int | None = None,
    splitting: str | None = None,
    seed: int = 0,
) -> Equation:
    """A quadratic min-max game with random data, for comparing methods.

    The game is `min_u max_v  uᵀPu/2 + bᵀu + uᵀHv - vᵀQv/2 - cᵀv`, and `x` is `u` followed by `v`.
    Its operator has the dense matrix `[[P, H], [-Hᵀ, Q]]`. The data are the mean of random samples,
    as in sections 6.1 to 6.3 of Tran-Dinh and Luo.

    The default method is `ARCOG` or `OG`, although the equation is linear. On a GPU, the game
    without simplices gets `Krylov`.

    Args:
        dimension: The length of `x`. It is at most 1,000,000, or 50,000 on simplices or with at
            most 16 samples. Outside those two cases, each worker generates only its own rows if
            the dimension is above 8,000. What a process generates must fit in its machine's memory.
        blocks: The number of blocks (by default at most 50), or the list of their sizes.
        simplices: Whether `u` and `v` are mixed strategies. The matrix is then divided by the
            square root of the dimension.
        floor: A lower bound on the eigenvalues of each sample of `P` and `Q`, which are drawn from
            a normal distribution and then clipped. A negative one can make the game non-monotone.
        samples: The number of samples, at most 1e12. The default is five times the dimension, or 1
            on simplices. The mean of more than 16 is drawn as one Gaussian with the same mean and
            variance.
        splitting: On simplices, the splitting to use, as in `Equation`.
        seed: The seed of the data.

    Returns:
        The problem, to pass to `solve`.

    Examples:
        >>> import rayrbc
        >>> result = rayrbc.solve(rayrbc.problems.minimax(20))
        >>> print(result.algorithm, result.status)
        arcog converged
    """
    check_count("problem.dimension", dimension, least=2)
    check_count("problem.seed", seed, least=0)
    floor = float(as_vector("problem.floor", floor, 1)[0])
    if samples is None:
        samples = 1 if simplices else 5 * dimension
    check_count("problem.samples", samples)
    check_flags(simplices=simplices)
    largest = LARGEST_HELD_WHOLE if simplices or samples <= MOST_SAMPLES_DRAWN else LARGEST
    if dimension > largest:
        raise InputError(f"This game is dense, so problem.dimension is at most {largest:,}.")
    check_limit("problem.samples", samples, MOST_SAMPLES)
    rng = np.random.default_rng(seed)
    offset = rng.standard_normal(dimension) / math.sqrt(samples)
    matrix: Matrix
    if samples <= MOST_SAMPLES_DRAWN:
        check_memory("minimax", "drawing the samples", 8 * 3 * dimension**2)
        matrix = sum(_sample(rng, dimension, floor) for _ in range(samples)) / samples
    else:
        matrix = _AveragedGame(dimension, floor, samples, seed)
        if simplices or dimension <= LARGEST_GENERATED_WHOLE:
            matrix = matrix.rows(slice(0, dimension))
    prox = None
    if simplices and isinstance(matrix, np.ndarray):
        matrix /= math.sqrt(dimension)
        prox = Product([(Simplex(), dimension // 2), (Simplex(), dimension - dimension // 2)])
    origin = np.full(dimension, 0.01)
    problem = Equation(
        Affine(matrix, offset), prox, blocks=blocks, splitting=splitting, origin=origin
    )
    problem.definition = (dimension, simplices, floor, samples, splitting, seed)
    problem.prefers_sampling = True  # it is there to show the papers' methods
    return problem


def _sample(rng: np.random.Generator, dimension: int, floor: float) -> Vector:
    def curvature(size: int) -> Vector:
        basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
        return (basis * np.maximum(rng.standard_normal(size), floor)) @ basis.T

    first, second = dimension // 2, dimension - dimension // 2
    coupling = rng.standard_normal((first, second))
    return np.block([[curvature(first), coupling], [-coupling.T, curvature(second)]])


class _AveragedGame(RowSource):
    """`[[P, H], [-Hᵀ, Q]]` for many samples, from square tiles that each have their own seed."""

    def __init__(self, dimension: int, floor: float, samples: int, seed: int) -> None:
        self.shape, self.samples, self.seed = (dimension, dimension), samples, seed
        below, density = float(ndtr(floor)), math.exp(-(floor**2) / 2) / math.sqrt(2 * math.pi)
        self.mean = floor * below + density  # of a clipped eigenvalue
        self.variance = max(0.0, floor**2 * below + floor * density + 1 - below - self.mean**2)

    def rows(self, rows: slice) -> Vector:
        height, width = rows.stop - rows.start, self.shape[1]
        check_memory("minimax", f"a share of {height:,} rows", 8 * height * width)
        matrix = np.empty((height, width))

        def fill(top: int) -> None:
            start, stop = max(top, rows.start), min(top + TILE, rows.stop)
            self._fill(matrix[start - rows.start : stop - rows.start], top, start)

        map_on_threads(default_threads(), fill, range(rows.start // TILE * TILE, rows.stop, TILE))
        return matrix

    def _fill(self, strip: Vector, top: int, start: int) -> None:
        """The rows from `start` on, which lie in the tiles that begin at row `top`."""
        size, own = self.shape[0], np.arange(len(strip))
        for left in range(0, size, TILE):
            target = strip[:, left : left + TILE]
            target[:] = self._noise(top, left)[start - top :][: len(strip), : target.shape[1]]
        half = size // 2
        cut = max(half - start, 0)
        strip[:cut, :half] *= math.sqrt(self.variance / (self.samples * half))
        strip[cut:, half:] *= math.sqrt(self.variance / (self.samples * (size - half)))
        strip[:cut, half:] /= math.sqrt(self.samples)
        strip[cut:, :half] /= -math.sqrt(self.samples)
        strip[own, start + own] += self.mean

    def _noise(self, top: int, left: int) -> Vector:
        """A tile of one symmetric Gaussian matrix, of unit variance off the diagonal."""
        rng = np.random.default_rng([self.seed, 1, min(top, left), max(top, left)])
        tile = rng.standard_normal((TILE, TILE))
        if top == left:
            return (tile + tile.T) / math.sqrt(2)
        return tile if top < left else tile.T
