"""Every problem at a size at which its data outweigh its vectors, with the bytes of those data."""

import numpy as np
import scipy.sparse

from rayrbc import problems

RNG = np.random.default_rng(0)
DENSE = RNG.standard_normal((600, 120))
SPARSE = scipy.sparse.random_array((600, 600), density=0.05, rng=RNG, format="csr")
SYSTEM = SPARSE + 20 * scipy.sparse.eye_array(600)
LABELS = np.sign(DENSE[:, :5].sum(axis=1) + RNG.standard_normal(600))
COUNTS = RNG.poisson(SPARSE @ np.full(600, 3.0))
IMAGE = RNG.poisson(50 + 40 * np.sin(np.add.outer(np.arange(48), np.arange(48)) / 5)) * 1.0


def size_of(matrix):
    return 12 * matrix.nnz if scipy.sparse.issparse(matrix) else matrix.nbytes


def on(matrix, make):
    return lambda: (make(matrix), size_of(matrix))


def tomography():
    problem = problems.tomography(size=24, angles=30)
    return problem, 12 * problem.columns.entries


def deblur():
    """Its data are one image, and so is each of a method's vectors: ten count as its data."""
    return problems.deblur(IMAGE), 10 * IMAGE.nbytes


def constrained(matrix):
    rows = matrix.T[:100]
    return problems.constrained(rows, rows @ np.ones(600), np.arange(600) % 7 + 1.0, lower=0)


PROBLEMS = {
    "affine": on(SYSTEM.toarray(), lambda matrix: problems.affine(matrix, np.ones(600))),
    "sparse affine": on(SYSTEM, lambda matrix: problems.affine(matrix, np.ones(600))),
    "minimax": lambda: (problems.minimax(200), 8 * 200**2),
    "robust_logistic": lambda: (problems.robust_logistic((DENSE, LABELS)), 10 * DENSE.nbytes),
    "federated_logistic": on(DENSE, lambda x: problems.federated_logistic((x, LABELS), l2=0.01)),
    "sparse federated_logistic": on(
        SPARSE[:, :300], lambda x: problems.federated_logistic((x, LABELS), clients=3, l2=0.01)
    ),
    "federated_least_squares": on(DENSE, lambda x: problems.federated_least_squares((x, LABELS))),
    "federated_minimax": lambda: (problems.federated_minimax(), 10 * 8 * 100**2),
    "lasso": on(DENSE, lambda features: problems.lasso((features, LABELS), l1=0.01)),
    "sparse lasso": on(SPARSE, lambda features: problems.lasso((features, LABELS), l1=0.003)),
    "logistic": on(DENSE, lambda features: problems.logistic((features, LABELS), l1=0.01)),
    "poisson": on(SPARSE, lambda matrix: problems.poisson(matrix, COUNTS)),
    "deblur": deblur,
    "tomography": tomography,
    "nmf": on(np.abs(DENSE), problems.nmf),
    "constrained": lambda: (constrained(DENSE), 8 * 100 * 600),
    "sparse constrained": lambda: (constrained(SYSTEM), size_of(SYSTEM.T[:100])),
}
