"""A run for every saved layout and every kind of problem, in public names only.

The data are small whole numbers, so that the problems are the same to the bit on every machine.
Stored files belong to these cases: add new ones, and change none.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import rayrbc
from rayrbc import Engine, methods, operators, problems, prox, samplings
from tests.own import methods as own

STORED = Path(__file__).parent / "stored"
FURTHER = 2  # rounds after the stored one, whose outcome is stored too


class Case(NamedTuple):
    problem: Any  # a function that makes it
    method: Any = None
    sampling: Any = None
    rounds: int = 7  # after which the checkpoint is stored
    mode: str = "sync"

    def run(self, workers=2, **options):
        engine = Engine("local", workers, mode=self.mode)
        return rayrbc.solve(
            self.problem(), self.method, sampling=self.sampling, engine=engine, **options
        )


FEATURES = (np.arange(1080).reshape(90, 12) ** 3 % 101 % 7 - 2).astype(float)
LABELS = np.sign(FEATURES[:, :5].sum(axis=1) + np.arange(90) % 11 - 9.5)
TARGETS = FEATURES[:, :3].sum(axis=1) + np.arange(90) % 5
SPARSE = scipy.sparse.csr_array(FEATURES * (FEATURES > 1))
COUNTS = np.arange(90) % 7
SQUARE = FEATURES[:12] + 24 * np.eye(12)
LONG = scipy.sparse.diags_array([-1.0, 4.0, -2.0], offsets=[-1, 0, 1], shape=(90, 90)).tocsr()
IMAGE = (np.arange(144).reshape(12, 12) ** 2 % 23 + 1).astype(float)
PSF = np.outer([1.0, 2.0, 1.0], [1.0, 2.0, 1.0])
CLIENT_FILES = [STORED / "clients" / f"{name}.csv" for name in "abc"]


def saturating(x):
    return x + np.tanh(x) - np.arange(12) / 4


def client(shift):
    return lambda x: x + np.tanh(x) - shift


def overshooting(x):
    return np.arange(12) - SQUARE @ x**3 / 8


def game():
    return problems.minimax(24, blocks=6)


def federated():
    return problems.federated_logistic((FEATURES, LABELS), clients=6, l2=1e-2)


def lasso():
    return problems.lasso((FEATURES, TARGETS), l1=0.125, intercept=True)


def poisson():
    return problems.poisson(np.abs(FEATURES), COUNTS, background=0.5, blocks=6)


def program(curvature=0.0):
    matrix = FEATURES[:6]
    return problems.constrained(
        matrix, matrix @ np.ones(12), np.arange(12.0), curvature, lower=0, blocks=6
    )


def equation(operator, penalty=None, **options):
    return lambda: problems.Equation(operator, penalty, blocks=4, **options)


FIRST_CASES = {
    "arcog": Case(game, "arcog", rounds=40),
    "arbc": Case(game, methods.ARBC(damping=5), samplings.Nice(2), rounds=20),
    "rcog": Case(game, methods.RCOG(anderson=False), "importance", rounds=40),
    "og": Case(game, "og"),
    "halpern": Case(game, "halpern"),
    "sboe": Case(game, "sboe", "independent", rounds=20),
    "rcfa_sweeps": Case(game, "rcfa", "shuffle", rounds=3, mode="sweeps"),
    "rcfa_async": Case(game, "rcfa", "nice", rounds=20, mode="async"),
    "simplices": Case(lambda: problems.minimax(12, blocks=4, simplices=True), rounds=2),
    "affine": Case(lambda: problems.affine(SQUARE, np.arange(12.0), blocks=4), rounds=20),
    "affine_symmetrised": Case(
        lambda: problems.affine(scipy.sparse.csr_array(SQUARE), np.ones(12), symmetrise=True),
        rounds=40,
    ),
    "function": Case(equation(operators.Function(saturating, 12)), rounds=10),
    "function_in_a_ball": Case(equation(operators.Function(saturating, 12), prox.Ball(2.0))),
    "fixed_point": Case(equation(operators.FixedPoint(np.cos, 12))),
    "affine_in_a_box": Case(
        equation(operators.Affine(SQUARE, np.arange(12.0) - 8), prox.Box(0, 0.25)), rounds=10
    ),
    "acfeddr_anderson": Case(federated),
    "acfeddr_arcog": Case(federated, "acfeddr", "nice", rounds=20),
    "acfeddr_arbc": Case(federated, methods.AcFedDR(schedule="arbc"), "nice", rounds=20),
    "acfeddr_plain": Case(federated, methods.AcFedDR(schedule="none"), "uniform", rounds=40),
    "fedog": Case(federated, methods.FedOG(optimism=0.25), "nice", rounds=20),
    "fedavg": Case(federated, methods.FedAvg(local_steps=1), "full"),
    "federated_least_squares": Case(
        lambda: problems.federated_least_squares(
            (FEATURES, TARGETS), clients=3, l1=0.125, intercept=True, test=(FEATURES, TARGETS)
        )
    ),
    "federated_files": Case(lambda: problems.federated_logistic(CLIENT_FILES, l2=0.125)),
    "federated_minimax": Case(lambda: problems.federated_minimax(8, clients=3)),
    "federated_functions": Case(
        lambda: problems.Federated([client(1.0), client(3.0)], 4), rounds=3
    ),
    "rbcd_lasso": Case(lasso),
    "rbcd_logistic": Case(lambda: problems.logistic((SPARSE, LABELS), l2=0.125), rounds=15),
    "rbcd_poisson": Case(poisson, rounds=9),
    "rbcd_reverse": Case(
        lambda: problems.poisson(np.abs(FEATURES), COUNTS + 1, direction="reverse"), rounds=15
    ),
    "rbcd_sweeps": Case(poisson, rounds=1, mode="sweeps"),
    "rbcd_groups": Case(
        lambda: problems.Composite(
            FEATURES, problems.LeastSquares(TARGETS), prox.GroupL2([4, 4, 4], 0.25)
        )
    ),
    "deblur": Case(lambda: problems.deblur(IMAGE, psf=PSF, l2=0.125), rounds=200),
    "tomography": Case(lambda: problems.tomography(size=8, angles=12, l2=2.0**-14), rounds=90),
    "bpg": Case(lasso, methods.BPG(newton=False)),
    "arbcd": Case(lasso, "arbcd", rounds=30),
    "abpg": Case(poisson, "abpg"),
    "nmf": Case(lambda: problems.nmf(np.abs(FEATURES[:20]), rank=2), rounds=5),
    "primal_dual": Case(program, rounds=300),
    "primal_dual_accelerated": Case(lambda: program(1.0), "primal_dual_accelerated", "nice", 150),
    "basis_pursuit": Case(lambda: problems.basis_pursuit(FEATURES[:6], TARGETS[:6]), rounds=500),
    "model_fitting": Case(
        lambda: problems.model_fitting((FEATURES[:30], LABELS[:30]), "logistic", prox.L1(), 3),
        rounds=200,
    ),
    "consensus": Case(
        lambda: problems.consensus([problems.Smooth(client(s), 2.0) for s in (1.0, 2.0, 4.0)], 2),
        rounds=150,
    ),
    "ppdlmp": Case(problems.grid, rounds=25),
}

SECOND_CASES = {
    # With the defaults of format 2, these would be solved before their checkpoint.
    "affine": FIRST_CASES["affine"]._replace(method="arcog"),
    "affine_symmetrised": FIRST_CASES["affine_symmetrised"]._replace(method="arcog"),
    "fixed_point": FIRST_CASES["fixed_point"]._replace(rounds=2),
    "rbcd_groups": FIRST_CASES["rbcd_groups"]._replace(rounds=2),
    "consensus": FIRST_CASES["consensus"]._replace(rounds=20),
    "krylov": Case(lambda: problems.affine(LONG, np.ones(90), blocks=9), rounds=3),
    "krylov_symmetric": Case(
        lambda: problems.affine(LONG + LONG.T, np.ones(90), blocks=9), rounds=3
    ),
    "anderson": Case(
        equation(operators.FixedPoint(lambda x: np.cos(SQUARE @ x / 32), 12)), rounds=3
    ),
    "anderson_relieved": Case(equation(operators.FixedPoint(overshooting, 12)), rounds=10),
    "pdhg": Case(lambda: problems.matrix_game(FEATURES[:20]), rounds=40),
    "acfeddr_secant": Case(federated, "acfeddr", "nice"),
    "federated_classes": Case(
        lambda: problems.federated_logistic((FEATURES, COUNTS % 3), clients=3, l2=0.125), rounds=3
    ),
    "primal_dual_halpern": Case(program, sampling="full", rounds=70),
    "ranged_rows": Case(
        lambda: problems.constrained(
            FEATURES[:6], cost=np.arange(12.0), lower=0, row_lower=1, row_upper=3, blocks=4
        ),
        rounds=70,
    ),
    "deblur_tv": Case(lambda: problems.deblur(IMAGE, psf=PSF, tv=0.25, guide=0.5), rounds=200),
    "deblur_chosen": Case(lambda: problems.deblur(IMAGE, psf=PSF), rounds=200),
    "deblur_stack": Case(
        lambda: problems.deblur(np.stack([IMAGE, IMAGE.T]), psf=PSF, tv=0.25), rounds=3
    ),
    "tomography_tv": Case(
        lambda: problems.tomography(IMAGE, angles=12, tv=0.25, mask=IMAGE > 18), rounds=200
    ),
    "poisson_operator": Case(
        lambda: problems.poisson(aslinearoperator(np.abs(FEATURES)), COUNTS), rounds=3
    ),
    "lasso_weighted": Case(
        lambda: problems.lasso(
            (FEATURES, TARGETS), l1=0.125, weights=COUNTS, penalty_weights=IMAGE[0], positive=True
        )
    ),
    "lasso_groups": Case(lambda: problems.lasso((FEATURES, TARGETS), l1=0.25, groups=2), rounds=3),
    "lasso_text": Case(lambda: problems.lasso(STORED / "flats.csv", l1=0.125), rounds=2),
    "ridge_wide": Case(lambda: problems.lasso((FEATURES.T, TARGETS[:12]), l2=0.125), rounds=30),
    "logistic_classes": Case(
        lambda: problems.logistic((FEATURES, COUNTS % 3), l1=2.0**-6, intercept=True), rounds=15
    ),
    "poisson_regression": Case(
        lambda: problems.poisson_regression((FEATURES, COUNTS), l2=0.125, intercept=True)
    ),
    "own_equation": Case(game, own.Sega()),
    "own_federated": Case(federated, own.Saga(), "nice"),
    "own_composite": Case(lasso, own.CoordinateDescent()),
    "own_constrained": Case(program, own.StochasticPdhg()),
}
# Those that came with each format of checkpoints. A later format stores the earlier cases too.
CASES = FIRST_CASES | SECOND_CASES

PLAIN = {"adaptive": False}
PLAIN_SPLITTING = {"resolvent_step": 2.0, "restart": False}
PLAIN_DUALS = {"dual_step": 2.0**-6, "scale": False, "restart": False}
# With nothing but the paper's recurrence, whose state a later release has to take over whole.
RECURRENCES = {
    "plain_arcog": Case(game, methods.ARCOG(**PLAIN), "uniform", 9),
    "plain_arbc": Case(game, methods.ARBC(**PLAIN), "nice", 9),
    "plain_rcog": Case(game, methods.RCOG(**PLAIN), "uniform", 9),
    "plain_og": Case(game, methods.OG(**PLAIN), rounds=5),
    "plain_halpern": Case(game, methods.Halpern(**PLAIN), rounds=5),
    "plain_sboe": Case(game, methods.SBOE(**PLAIN), "uniform", 9),
    "plain_rcfa": Case(game, methods.RCFA(**PLAIN), "nice", 9),
    "plain_acfeddr": Case(federated, methods.AcFedDR(schedule="arcog", **PLAIN_SPLITTING), "nice"),
    "plain_accfeddr": Case(federated, methods.AcFedDR(schedule="arbc", **PLAIN_SPLITTING), "nice"),
    "plain_fedog": Case(federated, methods.FedOG(step=2.0**-6, optimism=0.25), "nice"),
    "plain_fedavg": Case(federated, methods.FedAvg(step=2.0**-4, local_steps=2), "nice"),
    "plain_rbcd": Case(poisson, methods.RBCD(constants="paper"), "uniform", 9),
    "plain_arbcd": Case(poisson, methods.ARBCD(constants="paper", restart=False), "uniform", 9),
    "plain_primal_dual": Case(program, methods.PrimalDual(**PLAIN_DUALS), "uniform", 30),
    "plain_primal_dual_accelerated": Case(
        lambda: program(1.0), methods.AcceleratedPrimalDual(**PLAIN_DUALS), "nice", 30
    ),
}
CASES |= RECURRENCES | {
    "arcog_sweeps": Case(game, "arcog", "full", rounds=3, mode="sweeps"),
    "acfeddr_damped": Case(federated, methods.AcFedDR(damping=10.0), "nice"),
}
