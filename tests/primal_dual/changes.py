"""Programs with a known outcome, and changes to them that must not matter."""

from dataclasses import dataclass, replace

import clarabel
import highspy
import numpy as np
import scipy.sparse

from rayrbc import solve
from rayrbc.problems import constrained
from tests.primal_dual import programs
from tests.primal_dual.program_files import exact_objective, quadratic_program

ROUNDING_ERROR = 0.1 + 0.2 - 0.3


@dataclass(frozen=True)
class Case:
    """The arguments of `constrained`, and what a peer found before any change."""

    matrix: scipy.sparse.csc_array
    rhs: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    outcome: str = ""  # converged, infeasible or unbounded
    optimum: float = np.nan
    least_objective: float = 0.0  # what an optimum of zero is compared with
    row_sizes: np.ndarray | None = None  # what each row's violation is compared with
    highest_price: float = np.nan
    start: np.ndarray | None = None
    coupling: np.ndarray | None = None  # the Hessian, without the diagonal that `curvature` holds
    exact: bool = False  # whether its rows are a file's, and not met in least squares

    @classmethod
    def of(cls, matrix, rhs, cost, curvature=0.0, lower=-np.inf, upper=np.inf):
        matrix = scipy.sparse.csc_array(matrix, dtype=float)
        vectors = (np.full(matrix.shape[1], v, float) for v in (cost, curvature, lower, upper))
        case = cls(matrix, np.array(rhs, float), *vectors)
        return case.with_outcome(*(_clarabel if case.curvature.any() else _highs)(case))

    def with_outcome(self, outcome, x, y):
        if outcome != "converged":
            return replace(self, outcome=outcome)
        terms = abs(self.matrix) @ abs(x) + abs(self.rhs)
        return replace(
            self,
            outcome=outcome,
            optimum=(self.cost + self.hessian @ x / 2) @ x,
            least_objective=1e-3 * max(abs(self.cost) @ abs(x), 1.0),
            row_sizes=np.maximum(terms, max(terms.mean(), 1.0)),
            highest_price=max(abs(y).max(), 1.0),
        )

    @property
    def hessian(self):
        diagonal = scipy.sparse.diags_array(self.curvature, format="csc")
        return (
            diagonal if self.coupling is None else diagonal + scipy.sparse.csc_array(self.coupling)
        )

    def problem(self):
        if self.exact:
            limits, bounds = (self.rhs, self.rhs), (self.lower, self.upper)
            return quadratic_program(self.hessian, self.cost, self.matrix, limits, bounds)
        costs = self.cost, self.curvature, self.lower, self.upper
        return constrained(self.matrix, self.rhs, *costs, hessian=self.coupling)

    def solve(self, **options):
        return solve(self.problem(), start=self.start, **options)

    def fault(self, result, tol):
        """What is false about a result's verdict, or None."""
        if result.status not in ("converged", "infeasible", "unbounded", "diverged"):
            return None
        may_be_unbounded = self.outcome == "infeasible" and result.status == "unbounded"
        if result.status != self.outcome and not may_be_unbounded:
            return f"{result.status}, but the peer says {self.outcome}"
        if not result.converged:
            return None
        off = abs(result.objective - self.optimum) / max(abs(self.optimum), self.least_objective)
        if self.coupling is not None:
            exact = exact_objective(self.hessian.toarray(), self.cost, result.x)
            off = max(off, abs(exact - self.optimum) / max(abs(exact), self.least_objective))
        violation = np.max(abs(self.matrix @ result.x - self.rhs) / self.row_sizes)
        if max(off, violation) > 10 * tol:
            return f"the objective is off by {off:.1e}, and a row by {violation:.1e}"
        return None


def _highs(case):
    peer = programs.highs(vars(case))
    outcome = {0: "converged", 2: "infeasible", 3: "unbounded"}[peer.status]
    return outcome, peer.x, peer.eqlin.marginals


def _clarabel(case):
    identity, settings = (
        scipy.sparse.eye_array(len(case.cost), format="csr"),
        clarabel.DefaultSettings(),
    )
    settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = (
        False,
        *[1e-11] * 3,
    )
    sides = np.r_[case.upper, -case.lower]
    finite = np.flatnonzero(np.isfinite(sides))
    limits = scipy.sparse.vstack([identity, -identity], format="csr")[finite]
    peer = clarabel.DefaultSolver(
        scipy.sparse.triu(case.hessian, format="csc"),
        case.cost,
        scipy.sparse.vstack([case.matrix, limits], format="csc"),
        np.r_[case.rhs, sides[finite]],
        [clarabel.ZeroConeT(len(case.rhs)), clarabel.NonnegativeConeT(len(finite))],
        settings,
    ).solve()
    return clarabels_word(case, peer)


def clarabels_word(case, peer):
    outcomes = {
        "Solved": "converged",
        "PrimalInfeasible": "infeasible",
        "DualInfeasible": "unbounded",
    }
    outcome = outcomes.get(str(peer.status), "unknown")
    if outcome == "converged" and max(map(abs, peer.x)) > 1e6 * max(abs(case.rhs).max(), 1):
        outcome = "unknown"  # it ran off within an endless set of solutions, and lost its accuracy
    return outcome, np.array(peer.x), np.array(peer.z[: len(case.rhs)])


def with_slacks(matrix, least, most, cost, lower, upper):
    """`least ≤ Ax ≤ most` as the arguments of `constrained`, with a slack for each inequality."""
    ranged, capped = np.flatnonzero(least < most), np.isfinite(most)
    signs = scipy.sparse.diags_array(np.where(capped, 1.0, -1.0), format="csc")
    return {
        "matrix": scipy.sparse.hstack([matrix, signs[:, ranged]], format="csc"),
        "rhs": np.where(capped, most, least),
        "cost": np.r_[cost, np.zeros(len(ranged))],
        "lower": np.r_[lower, np.zeros(len(ranged))],
        "upper": np.r_[upper, (most - least)[ranged]],
    }


def from_mps(path):
    reader = highspy.Highs()
    reader.setOptionValue("output_flag", False)
    reader.readModel(str(path))
    lp = reader.getLp()
    stored = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    matrix = scipy.sparse.csc_array(stored, (lp.num_row_, lp.num_col_))
    vectors = lp.row_lower_, lp.row_upper_, lp.col_cost_, lp.col_lower_, lp.col_upper_
    return Case.of(**with_slacks(matrix, *map(np.array, vectors)))


def small_case(rng):
    """Whole numbers make it degenerate, with zeros in `b`; `Ax = b` always has a solution."""
    rows, columns = rng.integers(2, 10), rng.integers(6, 16)
    whole = rng.random() < 0.6
    entries = rng.integers(-2, 3, (rows, columns)) if whole else rng.normal(size=(rows, columns))
    matrix = entries * (rng.random((rows, columns)) < rng.choice([0.25, 0.5, 1.0]))
    point = rng.integers(-int(rng.random() < 0.2), 4, columns) * (rng.random(columns) < 0.5)
    most = matrix @ point * 1.0
    least = np.where(rng.random(rows) < rng.choice([0, 0.5, 1]), -np.inf, most)
    most += np.isinf(least) * rng.integers(0, 3, rows)
    cost = rng.integers(-2, 4, columns) * (rng.random(columns) < rng.choice([0.3, 1]))
    bounds = rng.choice([0, 0, 0, -1, -np.inf], columns), rng.choice([3, 3, np.inf], columns)
    program = with_slacks(scipy.sparse.csc_array(matrix * 1.0), least, most, cost, *bounds)
    curvature = np.zeros(len(program["cost"]))
    curvature[:columns] = rng.integers(0, 3, columns) * (rng.random() < 0.25)
    case = Case.of(**program, curvature=curvature)
    return small_case(rng) if case.outcome == "unknown" else case


def coupled_case(rng):
    """Built around its solution, in whole numbers. Stiff springs join variables that are equal."""
    height, width = rng.integers(1, 6), rng.integers(4, 12)
    matrix = rng.integers(-2, 3, (height, width)) * (rng.random((height, width)) < 0.6)
    x, y = rng.integers(-1, 3, width), rng.integers(-2, 3, height)
    root = rng.integers(-2, 3, (rng.integers(1, width + 3), width))
    root *= rng.random(root.shape) < 0.5
    hessian, stiffness = root.T @ root, round(10 ** rng.uniform(0, 13))
    for one, other in np.argwhere(np.triu(x[:, None] == x, 1)):
        spring = np.eye(width, dtype=int)[one] - np.eye(width, dtype=int)[other]
        hessian += stiffness * np.outer(spring, spring) * (rng.random() < 0.3)
    held = rng.random(width) < 0.3
    cost = held * rng.integers(0, 3, width) - hessian @ x - matrix.T @ y
    room = rng.choice([1, 100, np.inf])
    curvature = hessian.diagonal() * 1.0
    return Case(
        *(scipy.sparse.csc_array(matrix * 1.0), matrix @ x * 1.0, cost * 1.0, curvature),
        *(np.where(held, x, x - room), x + room, "converged"),
        optimum=float(cost @ x + x @ hessian @ x / 2),
        least_objective=1e-3 * max(abs(cost) @ abs(x), 1.0),
        row_sizes=np.maximum(abs(matrix) @ abs(x), 4.0),
        highest_price=2.0,
        coupling=hessian - np.diag(curvature),
        exact=True,
    )


def singular_case(rng):
    """A small case with a Hessian of low rank, which may leave it unbounded."""
    case = small_case(rng)
    root = rng.integers(-2, 3, (rng.integers(1, 5), len(case.cost)))
    root *= rng.random(root.shape) < 0.4
    hessian = 1.0 * root.T @ root
    case = replace(
        case, curvature=hessian.diagonal() * 1.0, coupling=hessian * (1 - np.eye(len(hessian)))
    )
    case = case.with_outcome(*_clarabel(case))
    return singular_case(rng) if case.outcome == "unknown" else case


def saddle(case, rng):
    """Two more variables, with a slightly negative eigenvalue that pays at their far bounds."""
    dip, limit = 10 ** rng.uniform(-11, -8), rng.choice([1.0, 1e3, 1e6])
    wider = with_columns(case, scipy.sparse.csc_array((len(case.rhs), 2)), -1.0)
    wider.curvature[-2:], wider.lower[-2:], wider.upper[-2:] = 1.0, -limit, limit
    wider.coupling[[-1, -2], [-2, -1]] = 1 + dip
    dip = wider.coupling[-1, -2] - 1
    least = -((1 - dip * limit) ** 2) / 2 - dip * limit**2
    return replace(wider, optimum=case.optimum + least, least_objective=case.least_objective + 1)


def with_columns(case, columns, cost):
    added = {"cost": cost, "curvature": 0.0, "lower": 0.0, "upper": np.inf}
    longer = {n: np.r_[getattr(case, n), np.full(columns.shape[1], v)] for n, v in added.items()}
    if case.coupling is not None:
        longer["coupling"] = np.pad(case.coupling, (0, columns.shape[1]))
    return replace(case, matrix=scipy.sparse.hstack([case.matrix, columns], format="csc"), **longer)


def soft_rows(case, rng=None, price=None):
    """Each row may be missed either way, at a price that never pays."""
    if case.outcome != "converged":
        return case
    identity = scipy.sparse.eye_array(len(case.rhs))
    price = price or case.highest_price * 10 ** rng.uniform(1, 9)
    return with_columns(case, scipy.sparse.hstack([identity, -identity]), price)


def loose_rows(case, rng=None, limit=None):
    """A row `x_j ≤ limit` for each column."""
    if case.outcome == "unbounded":
        return case
    (height, width), limit = case.matrix.shape, limit or rng.choice([1e9, 1e10, 1e15, 1e20])
    matrix = scipy.sparse.vstack([case.matrix, scipy.sparse.eye_array(width)], format="csc")
    sizes = None if case.row_sizes is None else np.r_[case.row_sizes, np.full(width, limit)]
    taller = replace(case, matrix=matrix, rhs=np.r_[case.rhs, [limit] * width], row_sizes=sizes)
    return with_columns(taller, scipy.sparse.eye_array(height + width, width, k=-height), 0.0)


def placeholder_costs(case, rng):
    """Copies of some columns, which a cost such as 1e20 forbids."""
    if case.outcome != "converged":
        return case
    copies = case.matrix[:, rng.random(len(case.cost)) < 0.5]
    return with_columns(case, copies, rng.choice([1e9, 1e12, 1e20, 1e30]))


def placeholder_rhs(case, rng):
    """A capacity that an equation sets to a number such as 1e12, and a row that it limits."""
    if case.outcome == "unbounded":
        return case
    (height, width), limit = case.matrix.shape, rng.choice([1e9, 1e12, 1e15, 1e19])
    use = rng.integers(0, 3, width) * (np.diff(case.matrix.indptr) > 1)  # no loose slack
    matrix = scipy.sparse.vstack([case.matrix, [np.zeros(width), use]], format="csc")
    sizes = None if case.row_sizes is None else np.r_[case.row_sizes, limit, limit]
    taller = replace(case, matrix=matrix, rhs=np.r_[case.rhs, limit, 0], row_sizes=sizes)
    capacity_and_slack = np.r_[np.zeros((height, 2)), [[1, 0], [-1, 1]]]
    return with_columns(taller, scipy.sparse.csc_array(capacity_and_slack), 0.0)


def loose_bounds(case, rng):
    if case.outcome == "unbounded":
        return case
    limit = rng.choice([1e9, 1e12, 1e20, 1e30])
    lower, upper = (np.where(np.isinf(b), np.sign(b) * limit, b) for b in (case.lower, case.upper))
    return replace(case, lower=lower, upper=upper)


def rounding_in_rhs(case, rng=None):
    signs = 1 if rng is None else rng.choice([-1, 1], len(case.rhs))
    return replace(case, rhs=np.where(case.rhs == 0, signs * ROUNDING_ERROR, case.rhs))


def rounding_in_costs(case, rng):
    """Only where that cannot open a way down without end."""
    errors = ROUNDING_ERROR * (case.upper - case.lower < 1e8) * rng.choice([-1, 1])
    return replace(case, cost=np.where(case.cost == 0, errors, case.cost))


def other_units(case, rng):
    rows, columns, worth = (10 ** rng.uniform(-6, 6, n) for n in (*case.matrix.shape, None))
    if case.coupling is not None:  # rounding would change a stiff Hessian's optimum
        rows, columns, worth = (np.exp2(np.round(np.log2(v))) for v in (rows, columns, worth))
    return in_units(case, rows, columns, worth)


def in_units(case, rows, columns, worth):
    if case.coupling is not None:
        case = replace(case, coupling=worth * np.outer(columns, columns) * case.coupling)
    diagonal = scipy.sparse.diags_array
    return replace(
        case,
        matrix=(diagonal(rows) @ case.matrix @ diagonal(columns)).tocsc(),
        rhs=rows * case.rhs,
        cost=worth * columns * case.cost,
        curvature=worth * columns**2 * case.curvature,
        lower=case.lower / columns,
        upper=case.upper / columns,
        optimum=worth * case.optimum,
        least_objective=worth * case.least_objective,
        row_sizes=None if case.row_sizes is None else rows * case.row_sizes,
        start=None if case.start is None else case.start / columns,
    )


def other_order(case, rng):
    order = rng.permutation(len(case.cost))
    moved = {name: getattr(case, name)[order] for name in ("cost", "curvature", "lower", "upper")}
    if case.coupling is not None:
        moved["coupling"] = case.coupling[np.ix_(order, order)]
    return replace(case, matrix=case.matrix[:, order], **moved)


def other_start(case, rng):
    return replace(case, start=rng.normal(size=len(case.cost)) * 10 ** rng.uniform(0, 6))


CHANGES = (
    *(soft_rows, loose_bounds, loose_rows, rounding_in_rhs, rounding_in_costs),
    *(other_order, other_start, other_units),
)


# The capacity comes after the loose limits, which would not let it reach its size.
WITH_PLACEHOLDERS = (*CHANGES[:3], placeholder_costs, placeholder_rhs, *CHANGES[3:])
KINDS = {
    "plain": (small_case, CHANGES),
    "placeholders": (small_case, WITH_PLACEHOLDERS),
    "coupled": (coupled_case, (saddle, *WITH_PLACEHOLDERS)),
    "singular": (singular_case, CHANGES),
}


def changed_case(seed, kind="plain", kinds=KINDS):
    """A small case after some of the changes, their names, and a tolerance."""
    rng, (make, possible) = np.random.default_rng(seed), kinds[kind]
    case, changes = make(rng), [change for change in possible if rng.random() < 0.35]
    for change in changes:
        case = change(case, rng)
    return case, [change.__name__ for change in changes], rng.choice([1e-4, 1e-6, 1e-8])
