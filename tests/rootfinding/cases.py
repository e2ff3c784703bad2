"""Small problems with known structure."""

import numpy as np
import scipy.sparse


def game(dimension=24, seed=0, coupling=0.5):
    """A strongly monotone matrix that is not symmetric, and an offset."""
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(dimension, dimension)) / np.sqrt(dimension)
    return np.eye(dimension) + coupling * (noise - noise.T), rng.normal(size=dimension)


def weak_minty(half=20):
    identity = np.eye(half)
    matrix = np.block([[-0.05 * identity, identity], [-identity, -0.05 * identity]])
    return matrix, np.random.default_rng(0).normal(size=2 * half)


def laplacian(side, wind=0.0):
    line = scipy.sparse.diags_array(
        [-1.0 - wind, 2.0, wind - 1.0], offsets=[-1, 0, 1], shape=(side, side)
    )
    return scipy.sparse.kronsum(line, line, format="csr")


def true_residual(matrix, offset, x):
    return np.linalg.norm(matrix @ x + offset) / np.linalg.norm(offset)
