"""OR-Tools' PDLP, or OSQP for a Hessian that is not diagonal, on one thread.

It runs in an environment of its own, since OR-Tools and highspy cannot share a process. Each line
of input names a pickled program. The answer is the peer, its status, iterations and seconds.
"""

import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np
import osqp
import scipy.sparse
from ortools.pdlp import solve_log_pb2, solvers_pb2
from ortools.pdlp.python import pdlp

TOL, SECONDS = 1e-8, 10.0


def by_pdlp(given):
    program, settings = pdlp.QuadraticProgram(), solvers_pb2.PrimalDualHybridGradientParams()
    program.constraint_matrix = scipy.sparse.csc_matrix(given["matrix"])
    program.constraint_lower_bounds, program.constraint_upper_bounds = given["limits"]
    program.variable_lower_bounds, program.variable_upper_bounds = given["bounds"]
    program.objective_vector = given["cost"]
    if given["hessian"].nnz:
        program.set_objective_matrix_diagonal(given["hessian"].diagonal())
    criteria, settings.num_threads = settings.termination_criteria, 1
    optimality, criteria.time_sec_limit = criteria.simple_optimality_criteria, SECONDS
    optimality.eps_optimal_absolute = optimality.eps_optimal_relative = TOL
    began = time.process_time()
    result = pdlp.primal_dual_hybrid_gradient(program, settings)
    seconds = time.process_time() - began
    reason = solve_log_pb2.TerminationReason.Name(result.solve_log.termination_reason)
    reason = reason.removeprefix("TERMINATION_REASON_").lower()
    status = {"optimal": "converged", "primal_infeasible": "infeasible"}.get(reason, reason)
    return status, result.solve_log.iteration_count, seconds


def by_osqp(given):
    identity = scipy.sparse.eye_array(len(given["cost"]))
    matrix = scipy.sparse.csc_matrix(scipy.sparse.vstack([given["matrix"], identity]))
    sides = (np.r_[pair] for pair in zip(given["limits"], given["bounds"], strict=True))
    settings = {"eps_abs": TOL, "eps_rel": TOL, "time_limit": SECONDS, "max_iter": 10**7}
    began, solver = time.process_time(), osqp.OSQP()
    hessian = scipy.sparse.csc_matrix(given["hessian"])
    solver.setup(hessian, given["cost"], matrix, *sides, verbose=False, **settings)
    info = solver.solve().info
    status = "converged" if info.status == "solved" else info.status
    return status, info.iter, time.process_time() - began


if __name__ == "__main__":
    for line in sys.stdin:
        program = pickle.loads(Path(line.strip()).read_bytes())
        is_diagonal = not scipy.sparse.triu(program["hessian"], 1).nnz
        peer, solve = ("PDLP", by_pdlp) if is_diagonal else ("OSQP", by_osqp)
        print(json.dumps([peer, *solve(program)]), flush=True)
