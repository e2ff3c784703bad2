"""The stated limits on the sizes of regressions, pictures and factorisations."""

from rayrbc.core.arrays import Matrix
from rayrbc.core.errors import check_limit

MOST_WEIGHTS = 100_000_000  # of a linear model: its features times its classes
MOST_EMPTY = 5_000_000  # unknowns that a run must carry, though no entry of the matrix meets them
MOST_GENERATED = 10_000  # rows and columns of a generated dense matrix
MOST_SIDE = 4096  # pixels on a side of a resampled picture, or of a scanned slice
MOST_ANGLES = 10_000
MOST_RAYS = 2_000_000_000  # pixels times angles, of 24 bytes each
MOST_PHOTONS = 10**15  # above about this, float64 no longer holds each count
MOST_DEVIATION = 1000  # pixels, of a Gaussian blur
MOST_RANK = 10_000
MOST_FACTORS = 200_000_000  # entries of both factors


def check_weights(features: int, classes: int) -> None:
    name = "The number of features" + " times classes" * (classes > 1)
    check_limit(name, features * classes, MOST_WEIGHTS, "Renumber the features that occur.")


def check_empty_columns(matrix: Matrix, classes: int = 1, advice: str = "") -> None:
    """Each column beyond the number of stored entries is empty."""
    name = "The number of empty columns" + " times classes" * (classes > 1)
    check_limit(name, (matrix.shape[1] - matrix.size) * classes, MOST_EMPTY, advice)
