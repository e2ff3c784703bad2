"""Program files, written and solved by HiGHS."""

from fractions import Fraction

import highspy
import numpy as np
import scipy.io
import scipy.sparse

from rayrbc.problems.programs import FiledProgram
from rayrbc.readers.programs import ProgramFile


def quadratic_program(hessian, cost, matrix, limits, bounds, constant=0.0):
    """As from a file that holds every digit. Costs, limits and bounds may be one number."""
    matrix, hessian = (scipy.sparse.csc_array(m, dtype=float) for m in (matrix, hessian))
    (height, width), names = matrix.shape, [list(map(str, range(n))) for n in matrix.shape]
    limits = tuple(np.full(height, side, float) for side in limits)
    cost, *bounds = (np.full(width, values, float) for values in (cost, *bounds))
    given = ProgramFile(matrix, limits, tuple(bounds), cost, hessian, constant, False, *names, [])
    return FiledProgram(given, None)


def exact_objective(hessian, cost, x):
    hessian, cost, x = (np.vectorize(Fraction)(np.array(v, float)) for v in (hessian, cost, x))
    return float((cost + hessian @ x / 2) @ x)


def quiet_highs():
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def solved_by_highs(path):
    highs = quiet_highs()
    highs.readModel(str(path))
    highs.run()
    return highs


def highs_optimum(path):
    return solved_by_highs(path).getObjectiveValue()


def write_program(path, matrix, limits, bounds, cost, hessian=None, constant=0.0):
    highs, matrix = quiet_highs(), scipy.sparse.csr_array(matrix)
    highs.addVars(len(cost), *bounds)
    highs.changeColsCost(len(cost), np.arange(len(cost)), cost)
    highs.addRows(matrix.shape[0], *limits, matrix.nnz, matrix.indptr, matrix.indices, matrix.data)
    highs.changeObjectiveOffset(constant)
    if hessian is not None:
        half = scipy.sparse.tril(hessian, format="csc")
        highs.passHessian(len(cost), half.nnz, 1, half.indptr, half.indices, half.data)
    highs.writeModel(str(path))
    return path


def qps_from_mat(path, folder):
    """Of Maros and Mészáros's set as qpsolvers keeps it, where the last rows are the bounds."""
    data = scipy.io.loadmat(path)
    (cost, *sides), matrix = (data[key].ravel() * 1.0 for key in "qlu"), data["A"].tocsr()
    rows = matrix.shape[0] - len(cost)
    limits, bounds = [side[:rows] for side in sides], [side[rows:] for side in sides]
    parts = matrix[:rows], limits, bounds, cost, data["P"], float(data["r"].item())
    return write_program(folder / f"{path.stem}.mps", *parts)
