"""OSQP and SCS on a program as `read_program` gives it, with their answers in our signs."""

import time
from typing import NamedTuple

import numpy as np
import osqp
import scipy.sparse
import scs

from rayrbc.readers.programs import ProgramFile


class Answer(NamedTuple):
    is_solved: bool  # by its own word
    arrays: dict[str, np.ndarray]
    seconds: float  # of the processor, with the set-up


def _rows_and_bounds(given: ProgramFile):
    least, most = (np.r_[pair] for pair in zip(given.limits, given.bounds, strict=True))
    is_a_row = np.arange(len(most)) < given.matrix.shape[0]
    kept = np.flatnonzero(is_a_row | (least > -1e20) | (most < 1e20))
    matrix = scipy.sparse.vstack([given.matrix, scipy.sparse.eye_array(len(given.cost))], "csr")
    hessian = scipy.sparse.csc_matrix(scipy.sparse.triu(given.hessian))
    return hessian, matrix[kept], least[kept], most[kept]


def by_osqp(given: ProgramFile, tol: float, seconds: float) -> Answer:
    hessian, matrix, least, most = _rows_and_bounds(given)
    settings = {"eps_abs": tol, "eps_rel": tol, "time_limit": seconds, "max_iter": 10**9}
    matrix, began, solver = scipy.sparse.csc_matrix(matrix), time.process_time(), osqp.OSQP()
    solver.setup(hessian, given.cost, matrix, least, most, verbose=False, **settings)
    found = solver.solve(raise_error=False)
    arrays = {"x": found.x, "y": found.y[: len(given.limits[0])]}
    return Answer(found.info.status == "solved", arrays, time.process_time() - began)


def by_scs(given: ProgramFile, tol: float, seconds: float) -> Answer:
    hessian, matrix, least, most = _rows_and_bounds(given)
    sides = least == most, (least < most) & (most < 1e20), (least < most) & (least > -1e20)
    equal, upper, lower = map(np.flatnonzero, sides)
    identity = scipy.sparse.eye_array(len(most), format="csr")
    signed = scipy.sparse.vstack([identity[equal], identity[upper], -identity[lower]], "csr")
    rhs = np.r_[most[equal], most[upper], -least[lower]]
    data = {"P": hessian, "A": scipy.sparse.csc_matrix(signed @ matrix), "b": rhs, "c": given.cost}
    settings = {"eps_abs": tol, "eps_rel": tol, "time_limit_secs": seconds, "max_iters": 10**9}
    began, cones = time.process_time(), {"z": len(equal), "l": len(upper) + len(lower)}
    found = scs.SCS(data, cones, verbose=False, **settings).solve()
    spent = time.process_time() - began
    arrays = {"x": found["x"], "y": (signed.T @ found["y"])[: len(given.limits[0])]}
    return Answer(found["info"]["status"] == "solved", arrays, spent)


PEERS = {"OSQP": by_osqp, "SCS": by_scs}


def judged(peer, given: ProgramFile, problem, tol: float, seconds: float) -> tuple[Answer, float]:
    """A peer's answer, and its error by our judge. If that refuses it, the peer aims lower."""
    for aim in tol * 0.1 ** np.arange(6):
        answer = peer(given, aim, seconds)
        is_finite = all(np.isfinite(own).all() for own in answer.arrays.values())
        error = problem.judge(answer.arrays).error if is_finite else np.inf
        if error <= tol or not answer.is_solved:
            break
    return answer, error
