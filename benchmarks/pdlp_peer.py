"""OR-Tools' PDLP on a linear program, on one thread.

It runs in an environment of its own, since OR-Tools and highspy cannot share a process. Each line
of input names a pickled program. The answer is its status, iterations and seconds.
"""

import json
import pickle
import sys
import time
from pathlib import Path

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


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(by_pdlp(pickle.loads(Path(line.strip()).read_bytes()))), flush=True)
