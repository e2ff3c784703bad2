"""Linear programs with different structure, as keyword arguments of `constrained`."""

import numpy as np
import scipy.optimize
import scipy.sparse


def standard_form(rows=30, columns=80, density=None, seed=0):
    rng = np.random.default_rng(seed)
    if density is None:
        matrix = rng.standard_normal((rows, columns))
    else:
        shape = (rows, columns)
        matrix = scipy.sparse.random_array(
            shape, density=density, rng=rng, data_sampler=rng.standard_normal, format="csr"
        )
    cost = matrix.T @ rng.standard_normal(rows) + rng.random(columns)
    return {"matrix": matrix, "rhs": matrix @ rng.random(columns), "cost": cost, "lower": 0.0}


def boxed(rows=30, columns=80, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.random((rows, columns))
    rhs, cost = matrix @ rng.random(columns), rng.standard_normal(columns)
    return {"matrix": matrix, "rhs": rhs, "cost": cost, "lower": 0.0, "upper": 1.0}


def transport(sources=10, sinks=15, seed=0):
    rng = np.random.default_rng(seed)
    eye, kron = scipy.sparse.eye_array, scipy.sparse.kron
    sums = [kron(eye(sources), np.ones((1, sinks))), kron(np.ones((1, sources)), eye(sinks))]
    matrix = scipy.sparse.vstack(sums, format="csr")
    rhs, cost = matrix @ (100 * rng.random(sources * sinks)), rng.random(sources * sinks)
    return {"matrix": matrix, "rhs": rhs, "cost": cost, "lower": 0.0}


def in_other_units(program, decades=4, seed=1):
    """The same program with rows and columns scaled by up to `10^±decades`."""
    rng = np.random.default_rng(seed)
    rows, columns = (10 ** rng.uniform(-decades, decades, n) for n in program["matrix"].shape)
    diagonal = scipy.sparse.diags_array
    return {
        "matrix": diagonal(rows) @ program["matrix"] @ diagonal(columns),
        "rhs": rows * program["rhs"],
        "cost": columns * program["cost"],
        **{bound: program[bound] / columns for bound in ("lower", "upper") if bound in program},
    }


def highs(program):
    size = len(program["cost"])
    sides = (program.get("lower", -np.inf), program.get("upper", np.inf))
    bounds = np.c_[*(np.broadcast_to(side, size) for side in sides)]
    return scipy.optimize.linprog(
        program["cost"], A_eq=program["matrix"], b_eq=program["rhs"], bounds=bounds
    )
