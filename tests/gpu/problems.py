"""Every problem with its default settings, and the bytes of its data, which outweigh its vectors.

A key ends in the name of a file in conf/problem.
"""

import tempfile
from pathlib import Path

import numpy as np
import scipy.sparse

from rayrbc import problems

RNG = np.random.default_rng(0)
DENSE = RNG.standard_normal((600, 120))
SPARSE = scipy.sparse.random_array((600, 600), density=0.05, rng=RNG, format="csr")
TALL = scipy.sparse.random_array((1200, 200), density=0.1, rng=RNG, format="csr")
SYSTEM = SPARSE + 20 * scipy.sparse.eye_array(600)
ROWS = (SPARSE + 5 * scipy.sparse.eye_array(600))[:300]
LABELS = np.sign(DENSE[:, :5].sum(axis=1) + RNG.standard_normal(600))
CLASSES = np.argmax(DENSE[:, :3] + RNG.gumbel(size=(600, 3)), axis=1)
COUNTS = RNG.poisson(SPARSE @ np.full(600, 3.0))
IMAGE = RNG.poisson(50 + 40 * np.sin(np.add.outer(np.arange(48), np.arange(48)) / 5)) * 1.0
WORDS = RNG.poisson(RNG.gamma(0.5, 2, (200, 5)) @ RNG.gamma(0.5, 2, (5, 100))) * 1.0
GROUPED = {"groups": np.arange(120) // 4, "intercept": True}
WEIGHTED = {"weights": RNG.random(600), "penalty_weights": RNG.random(120), "positive": True}


def size_of(matrix):
    return 12 * matrix.nnz if scipy.sparse.issparse(matrix) else matrix.nbytes


def on(matrix, make, *arguments, **options):
    return lambda: (make(matrix, *arguments, **options), size_of(matrix))


def fitting(features, targets, make, **options):
    return lambda: (make((features, targets), **options), size_of(features))


def tomography():
    problem = problems.tomography(size=24, angles=30)
    return problem, 12 * (2 * 30 + 4) * 24**2  # `columns` would choose the penalty on the host


def deblur():
    return problems.deblur(IMAGE), IMAGE.nbytes


def constrained(rows):
    """The point of least norm with these sums, and without negative entries."""
    return problems.constrained(rows, rows @ np.ones(600), curvature=1.0, lower=0)


def quadratic():
    """With a Hessian that couples the variables."""
    given = {"curvature": 1.0, "lower": 0, "hessian": SYSTEM + SYSTEM.T}
    problem = problems.constrained(ROWS, ROWS @ np.ones(600), **given)
    return problem, size_of(ROWS) + size_of(given["hessian"])


def program(rows):
    def terms(values, columns):
        return " ".join(f"{value:+.6f} x{j}" for value, j in zip(values, columns, strict=True))

    lines = [f"r{i}: {terms(row.data, row.indices)} <= 10" for i, row in enumerate(rows)]
    with tempfile.TemporaryDirectory() as folder:
        file, gains = Path(folder, "packing.lp"), terms(np.ones(200), range(200))
        file.write_text("\n".join(["maximize", gains, "subject to", *lines, "end"]))
        return problems.program(file)


PROBLEMS = {
    "affine": on(SYSTEM.toarray(), problems.affine, np.ones(600)),
    "sparse affine": on(SYSTEM, problems.affine, np.ones(600)),
    "minimax": lambda: (problems.minimax(200), 8 * 200**2),
    "matrix_game": on(DENSE[:60], problems.matrix_game),
    "robust_logistic": lambda: (problems.robust_logistic((DENSE, LABELS)), 10 * DENSE.nbytes),
    "federated_logistic": fitting(DENSE, LABELS, problems.federated_logistic, l2=0.01),
    "sparse federated_logistic": fitting(
        TALL, np.tile(LABELS, 2), problems.federated_logistic, l2=0.01
    ),
    "multinomial federated_logistic": fitting(DENSE, CLASSES, problems.federated_logistic, l2=0.1),
    "federated_least_squares": fitting(DENSE, LABELS, problems.federated_least_squares),
    "federated_minimax": lambda: (problems.federated_minimax(), 10 * 8 * 100**2),
    "lasso": fitting(DENSE, LABELS, problems.lasso, l1=0.01),
    "sparse lasso": fitting(SPARSE, LABELS, problems.lasso, l1=0.003),
    "logistic": fitting(DENSE, LABELS, problems.logistic, l1=0.01),
    "multinomial logistic": fitting(DENSE, CLASSES, problems.logistic, l1=0.01),
    "sparse multinomial logistic": fitting(SPARSE, CLASSES, problems.logistic, l1=0.002),
    "grouped logistic": fitting(DENSE, CLASSES, problems.logistic, l1=0.01, **GROUPED),
    "weighted lasso": fitting(DENSE, LABELS, problems.lasso, l1=0.01, **WEIGHTED),
    "svm": fitting(DENSE, LABELS, problems.svm, l2=0.1, intercept=True),
    "poisson_regression": fitting(DENSE, CLASSES, problems.poisson_regression, l1=0.01),
    "poisson": on(SPARSE, problems.poisson, COUNTS),
    "deblur": deblur,
    "tomography": tomography,
    "nmf": on(WORDS, problems.nmf),
    "constrained": on(DENSE.T, constrained),
    "sparse constrained": on(ROWS, constrained),
    "quadratic constrained": quadratic,
    "program": on(TALL[:400], program),
}
