"""Second-order cone programs with a known outcome, and changes to them that must not matter."""

from dataclasses import dataclass, replace

import clarabel
import numpy as np
import scipy.sparse

from rayrbc.problems import LinearlyConstrained
from rayrbc.prox import Box, Product, SecondOrderCone
from tests.primal_dual import changes


@dataclass(frozen=True)
class ConeCase(changes.Case):
    cones: tuple[range, ...] = ()  # of columns, whose bounds do not count
    has_a_scale: bool = True  # or else the loose limits that a change adds are its only data

    def problem(self, cone=SecondOrderCone, **options):
        parts, at, width = [], 0, len(self.cost)
        for own in (*self.cones, range(width, width)):
            box = Box(self.lower[at : own.start], self.upper[at : own.start])
            parts, at = [*parts, (box, own.start - at), (cone(), len(own))], own.stop
        penalty = Product([(prox, size) for prox, size in parts if size])
        costs = {"cost": self.cost, "curvature": self.curvature}
        return LinearlyConstrained(self.matrix, self.rhs, **costs, penalty=penalty, **options)

    def fault(self, result, tol):
        for own in self.cones if result.converged else ():
            if np.linalg.norm(result.x[own[1:]]) > (1 + 1e-9) * result.x[own[0]] + 1e-300:
                return f"x is outside the cone at {own.start}"
        # Far out on a ray of solutions, the rounding of the costs moves the optimum itself.
        blur = 2e-14 * abs(self.cost) @ abs(result.x) / (10 * tol)
        case = replace(self, least_objective=max(self.least_objective, blur))
        if not self.has_a_scale and self.outcome == "converged":
            least = max(case.least_objective, 1e-3 * abs(self.cost) @ abs(result.x))
            sizes = np.maximum(self.row_sizes, abs(self.matrix) @ abs(result.x))
            case = replace(case, least_objective=least, row_sizes=sizes)
        return changes.Case.fault(case, result, tol)

    def conic_form(self):
        """As SCS and Clarabel take it: `A`, `b`, and the counts of equations and of bounds."""
        identity = scipy.sparse.eye_array(len(self.cost), format="csr")
        sides = np.r_[self.upper, -self.lower]
        finite, members = np.flatnonzero(np.isfinite(sides)), np.concatenate(self.cones)
        limits = scipy.sparse.vstack([identity, -identity], format="csr")[finite]
        matrix = scipy.sparse.vstack([self.matrix, limits, -identity[members]], format="csc")
        return matrix, np.r_[self.rhs, sides[finite], 0 * members], len(self.rhs), len(finite)

    def with_clarabels_word(self):
        settings, (matrix, rhs, equations, bounds) = clarabel.DefaultSettings(), self.conic_form()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel = False, 1e-10, 1e-10
        settings.tol_feas = 1e-10
        cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(bounds)]
        cones += [clarabel.SecondOrderConeT(len(own)) for own in self.cones]
        hessian = scipy.sparse.diags_array(self.curvature, format="csc")
        peer = clarabel.DefaultSolver(hessian, self.cost, matrix, rhs, cones, settings).solve()
        case = self.with_outcome(*changes.clarabels_word(self, peer))
        case = replace(case, has_a_scale=rhs.any())
        if case.outcome == "unbounded":  # which Clarabel may say without a feasible point
            outcome = replace(self, cost=0 * self.cost).with_clarabels_word().outcome
            return case if outcome == "converged" else replace(case, outcome=outcome)
        return case


def complementary(sizes, rng):
    """A point of the cones and one of their duals, at right angles."""
    pairs = []
    for size in sizes:
        tail = rng.normal(size=size - 1)
        edge = np.r_[np.linalg.norm(tail), tail]
        inner, opposite = edge + np.eye(1, size)[0], np.r_[edge[0], -tail] * rng.uniform(0.3, 3)
        pairs.append([(edge, opposite), (inner, 0 * edge), (0 * edge, inner)][rng.integers(3)])
    return (np.concatenate(side) for side in zip(*pairs, strict=True))


def _case(matrix, rhs, cost, sizes):
    """The cones hold the last variables, and the others are free."""
    ends, none = len(cost) - sum(sizes) + np.cumsum([0, *sizes]), np.full(len(cost), np.inf)
    cones = tuple(map(range, ends[:-1], ends[1:]))
    return ConeCase(scipy.sparse.csc_array(matrix), rhs, cost, 0 * cost, -none, none, cones=cones)


def random_program(sizes=(5,) * 200, in_rows=False, seed=0, density=0.03):
    """Built around its solution, with `x` in the cones and `Ax = b`, or with `b - Ax` in them."""
    rng = np.random.default_rng(seed)
    x, dual = complementary(sizes, rng)
    shape = len(x) * 2 // 5, len(x)
    matrix = scipy.sparse.random_array(shape, density=density, rng=rng, data_sampler=rng.normal)
    y = rng.normal(size=shape[0])
    cost = dual - matrix.T @ y
    if in_rows:
        cost, x, y = np.r_[-matrix @ dual, 0 * x], np.r_[y, x], dual
        matrix = scipy.sparse.hstack([matrix.T, scipy.sparse.eye_array(len(y))])
    return _case(matrix, matrix @ x, cost, sizes).with_outcome("converged", x, y)


def chain_of_discs(count):
    """A path in the plane, whose steps are at most 1 long."""
    eye, rng = scipy.sparse.eye_array, np.random.default_rng(0)
    steps = scipy.sparse.kron(eye(count) - eye(count, k=-1), np.eye(3, 2, -1))
    cost = np.r_[rng.normal(size=2 * count), np.zeros(3 * count)]
    matrix = scipy.sparse.hstack([steps, eye(3 * count)])
    return _case(matrix, np.resize([1.0, 0, 0], 3 * count), cost, [3] * count)


def small_case(rng):
    """Some cones are slacks. It may be infeasible or unbounded, but `Ax = b` has a solution."""
    sizes = rng.integers(2, 6, rng.integers(1, 5)).tolist()
    boxed, own = rng.integers(2, 7), rng.integers(len(sizes) + 1)
    slacks, width = sum(sizes[own:]), boxed + sum(sizes[:own])
    shape = rng.integers(0 if slacks else 1, width // 2 + 1) + slacks, width
    matrix = rng.normal(size=shape) * (rng.random(shape) < rng.choice([0.3, 0.6, 1.0]))
    matrix = np.c_[matrix, np.eye(shape[0], slacks, slacks - shape[0]) * rng.choice([-1, 1])]
    x, slope = (np.r_[rng.random(boxed), side] for side in complementary(sizes, rng))
    cost = slope * (np.arange(len(x)) >= boxed) + matrix.T @ rng.normal(size=shape[0])
    if rng.random() < 0.5:
        cost = rng.normal(size=len(x)) * (np.arange(len(x)) < width)
    x += rng.normal(size=len(x)) * rng.choice([0, 1, 3])
    case = _case(matrix, matrix @ x, cost, sizes)
    case.lower[:boxed] = rng.choice([0, -1, -np.inf], boxed)
    case.upper[:boxed] = rng.choice([3, np.inf], boxed)
    for span in (range(boxed), *case.cones):
        case.curvature[span] = rng.random() < 0.15
    case = case.with_clarabels_word()
    return small_case(rng) if case.outcome == "unknown" else case


def loose_cone(case, rng):
    """A limit on the norm of the first two variables."""
    if case.outcome == "unbounded":
        return case
    (height, width), limit = case.matrix.shape, rng.choice([1e6, 1e9, 1e12])
    matrix = scipy.sparse.vstack([case.matrix, -np.eye(3, width, -1) * (np.arange(width) < 2)])
    sizes = None if case.row_sizes is None else np.r_[case.row_sizes, [limit] * 3]
    taller = replace(case, matrix=matrix, rhs=np.r_[case.rhs, limit, 0, 0], row_sizes=sizes)
    wider = changes.with_columns(taller, scipy.sparse.eye_array(height + 3, 3, k=-height), 0.0)
    return replace(wider, cones=(*case.cones, range(width, width + 3)))


def other_units(case, rng):
    rows, columns, worth = (10 ** rng.uniform(-6, 6, n) for n in (*case.matrix.shape, None))
    for own in case.cones:
        columns[own] = columns[own.start]
    return changes.in_units(case, rows, columns, worth)


CHANGES = (
    *(changes.soft_rows, changes.loose_bounds, changes.loose_rows, loose_cone),
    *(changes.other_start, other_units),
)
KINDS = {"cones": (small_case, CHANGES)}
