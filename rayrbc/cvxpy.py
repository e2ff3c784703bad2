"""rayrbc as a solver for CVXPY: `model.solve(solver=RayRBC())`."""

import copy
import inspect
import math
from typing import Any

import numpy as np

try:
    from cvxpy import settings
    from cvxpy.constraints import SOC
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
except ImportError as error:
    raise ImportError(
        "rayrbc.cvxpy needs CVXPY 1.10 or later. Install it, or rayrbc with the extra `cvxpy`: "
        "pip install '.[cvxpy]' in its folder."
    ) from error

from rayrbc.core.arrays import Vector
from rayrbc.core.errors import InputError, suggestion
from rayrbc.core.result import Result
from rayrbc.forms.constrained.bound_rows import BoundRows
from rayrbc.forms.constrained.capped_squares import CappedSquares
from rayrbc.forms.constrained.ranged import Ranged
from rayrbc.run.solver import solve

STATUSES = {
    "converged": settings.OPTIMAL,
    "infeasible": settings.INFEASIBLE,
    "unbounded": settings.UNBOUNDED,
    "stalled": settings.OPTIMAL_INACCURATE,
    "diverged": settings.SOLVER_ERROR,
}  # the others end a run at a limit
OPTIONS = {*inspect.signature(solve).parameters, "algorithm"} - {"problem", "method"}
INACCURATE = 1e-4  # the largest residual at which a stalled run counts as nearly optimal


class RayRBC(ConicSolver):
    """A CVXPY solver for linear, quadratic and second-order cone programs.

    Call `model.solve(solver=RayRBC())`. A model with integers or other cones raises CVXPY's
    `SolverError`. These options are further keywords of `model.solve`, and not of `RayRBC`:

    - `engine` says where to run. It is an engine's name, or a `rayrbc.Engine`.
    - `tol` is the tolerance for the relative residuals and the gap. The default is 1e-8.
    - `max_passes`, `max_iterations` and `max_seconds` are budgets. Without one, a run stops after
      500,000 passes.
    - `algorithm` is a method or its name. `rayrbc.solve` calls this `method`, but CVXPY reserves
      that word.
    - `warm_start` is true by default. A model then starts from its last solution and duals, also
      after you change a `Parameter`. Values that you assign to variables are not used.
    - `verbose` adds the run's status and notes to CVXPY's output.

    The other arguments of `rayrbc.solve`, such as `checkpoint` and `callback`, are passed on too.
    An unknown or invalid option raises `rayrbc.InputError`.

    Afterwards, `model.solver_stats.extra_stats` is the run's `Result`, in the variables and rows of
    CVXPY's standard form. An inequality on a single variable, such as `x >= 0`, becomes a bound and
    holds exactly.

    Args:
        problem: An argument of CVXPY's base class, which a solver does not use. Leave it out.

    Examples:
        >>> import cvxpy as cp
        >>> from rayrbc.cvxpy import RayRBC
        >>> x = cp.Variable(2)
        >>> model = cp.Problem(cp.Minimize(x[0] + 2 * x[1]), [cp.sum(x) == 3, x >= 0, x <= 2])
        >>> value = model.solve(solver=RayRBC())
        >>> model.status, x.value.round(4).tolist()
        ('optimal', [2.0, 1.0])
    """

    SUPPORTED_CONSTRAINTS = (*ConicSolver.SUPPORTED_CONSTRAINTS, SOC)
    # With this flag, CVXPY 1.10 infers bounds for its own variables, and wrong ones for a hinge
    # loss. It would not turn a constraint such as `x >= 0` into a bound either.
    BOUNDED_VARIABLES = False

    def __eq__(self, other: object) -> bool:
        """CVXPY keeps a model's reductions and last answer only while the solver stays equal."""
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    def name(self) -> str:
        return "RAYRBC"

    def import_solver(self) -> None:
        """Nothing is left to import."""

    def cite(self, data: Any) -> str:
        return ""

    def supports_quad_obj(self) -> bool:
        return True

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """`b - Ax` lies in the cones: equations come first, and then inequalities.

        Those that are bounds are taken out, and the rest are counted as for CVXPY's QP solvers.
        """
        data, inverse = super().apply(problem)
        dims, matrix, most = copy.copy(data[self.DIMS]), data[settings.A], data[settings.B]
        bounds = BoundRows(matrix, most, slice(dims.zero, dims.zero + dims.nonneg))
        dims.nonneg -= np.count_nonzero(~bounds.kept)
        matrix, lower, upper = matrix[bounds.kept], bounds.lower.copy(), bounds.upper
        caps = np.where(_has_cost(data), math.inf, upper)
        squares = CappedSquares(matrix, most[bounds.kept], caps, dims.soc)
        lower[squares.columns] = upper[squares.columns]
        data |= {settings.A: squares.matrix, settings.B: squares.most, self.DIMS: dims}
        data |= {settings.LOWER_BOUNDS: lower, settings.UPPER_BOUNDS: upper}
        data |= {"n_eq": dims.zero, "n_ineq": dims.nonneg}
        return data, inverse | {"bounds": bounds, "squares": squares, "rows": matrix, "data": data}

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Any] | None = None,
    ) -> Result:
        cache, options = {} if solver_cache is None else solver_cache, dict(solver_opts)
        options.pop("use_quad_obj", None)  # which is for CVXPY's own reductions
        for name in sorted(options.keys() - OPTIONS)[:1]:
            raise InputError(f"RayRBC has no option {name!r}. {suggestion(name, OPTIONS)}")
        problem, last = _program(data), cache.pop(self.name(), None)
        if warm_start and last and (len(last["y"]), len(last["x"])) == _shape(problem):
            options.setdefault("start", last)
        result = solve(problem, options.pop("algorithm", None), **options)
        if _status(result) in settings.SOLUTION_PRESENT:
            cache[self.name()] = {name: result.solution[name].copy() for name in ("x", "y")}
        if verbose:
            ending = f"{result.status} after {result.passes:g} passes, at {result.residual:.1e}"
            print(f"{result.algorithm} on {result.engine}: {ending}", *result.notes, sep="\n")
        return result

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        """The duals of an infeasible model are its certificate."""
        status, arrays = _status(solution), solution.solution
        figures = {
            settings.SOLVE_TIME: solution.seconds,
            settings.SETUP_TIME: solution.setup_seconds,
            settings.NUM_ITERS: solution.iterations,
            settings.EXTRA_STATS: solution,
        }
        data = inverse_data["data"]
        if status == settings.INFEASIBLE:
            ray = arrays["dual_ray"] / abs(arrays["dual_ray"]).max()
            return failure_solution(status, figures, self._duals(inverse_data, ray, 0.0))
        if status not in settings.SOLUTION_PRESENT:
            return failure_solution(status, figures)
        gradient = data[settings.C] + (data[settings.P] @ solution.x if settings.P in data else 0.0)
        duals = self._duals(inverse_data, arrays["y"], gradient)
        value = solution.objective + inverse_data[settings.OFFSET]
        primal = {inverse_data[self.VAR_ID]: solution.x.copy()}
        return Solution(status, value, primal, duals, figures)

    def _duals(self, inverse_data: Any, y: Vector, gradient: Vector | float) -> Any:
        matrix = inverse_data["rows"]
        y = inverse_data["squares"].prices(y[: matrix.shape[0]])
        prices = inverse_data["bounds"].prices(y, gradient + matrix.T @ y)
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        return get_dual_values(prices, extract_dual_value, constraints)


def _has_cost(data: dict[str, Any]) -> Any:
    return (data[settings.C] != 0) | (settings.P in data and data[settings.P].diagonal() != 0)


def _program(data: dict[str, Any]) -> Ranged:
    matrix, most, cost = data[settings.A], data[settings.B], data[settings.C]
    cones = data[RayRBC.DIMS].soc
    if not np.isfinite(most[len(most) - sum(cones) :]).all():
        raise InputError("A second-order cone has a constant that is not finite.")
    least = np.where(np.arange(len(most)) < data["n_eq"], most, -math.inf)
    bounds = data[settings.LOWER_BOUNDS], data[settings.UPPER_BOUNDS]
    problem = Ranged(matrix, (least, most), bounds, (cost, 0 * cost), cones=cones)
    return problem.take_hessian(data[settings.P]) if settings.P in data else problem


def _shape(problem: Ranged) -> tuple[int, int]:
    return problem.answer.rows, problem.answer_size


def _status(result: Result) -> str:
    if result.status == "stalled" and not result.residual <= INACCURATE:
        return str(settings.SOLVER_ERROR)
    return str(STATUSES.get(result.status, settings.USER_LIMIT))
