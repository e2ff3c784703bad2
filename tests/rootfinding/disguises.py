"""Well scaled equations, solved by SciPy, and disguised by changes that must not matter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse

import rayrbc
from rayrbc import prox
from rayrbc.checks import check_solution
from rayrbc.operators import Affine, Function
from rayrbc.problems import Equation, affine
from tests.rootfinding.cases import game, laplacian

KINDS = ("game", "grid", "flow", "general", "box", "l1", "simplex", "curve", "curve in a box")
UNITS = ("none", "whole", "rows", "columns", "variables", "both")
DECADES = 12


@dataclass
class Plain:
    """`0 ∈ matrix·x + bend(x) + offset + ∂(l1·|x|)` on a box, or on the simplex."""

    matrix: np.ndarray
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    l1: float = 0.0
    bend: Callable | None = None
    on_simplex: bool = False

    def __call__(self, x):
        return self.matrix @ x + self.offset + (self.bend(x) if self.bend else 0)

    def backward(self, v, step):
        if self.on_simplex:
            ends = v.min() - 1, v.max()
            level = scipy.optimize.brentq(lambda t: (v - t).clip(0).sum() - 1, *ends, xtol=1e-16)
            return (v - level).clip(0)
        return (np.sign(v) * (abs(v) - step * self.l1).clip(0)).clip(self.lower, self.upper)

    def solution(self):
        def moved(x):
            return x - self.backward(x - 0.05 * self(x), 0.05)

        x = np.zeros(self.offset.size)
        if not (self.bend or self.l1 or self.on_simplex or np.isfinite(self.lower).any()):
            return np.linalg.solve(self.matrix, -self.offset)
        for _ in range(150):
            x -= moved(x)
        x = scipy.optimize.root(moved, x, method="lm", tol=1e-15).x
        assert np.abs(moved(x)).max() < 1e-14
        return self.backward(x - 0.05 * self(x), 0.05)


def plain_problem(kind, rng):
    size = int(rng.integers(2, 13))
    matrix, offset = game(size, int(rng.integers(2**30)), rng.choice([0, 0.3, 1.0]))
    if kind in ("grid", "flow") or (kind in ("box", "curve") and rng.random() < 0.4):
        side = int(rng.integers(3, 6))
        size = side**2
        matrix = laplacian(side, wind=0.5 * (kind == "flow")).toarray() + np.eye(size) / 2
        offset = rng.normal(size=size)
        if rng.random() < 0.5:  # one source, and rounding errors where zeros were meant
            offset = rng.choice([0, 0.1 + 0.2 - 0.3], size) - (np.arange(size) == size // 2)
    if kind == "general":
        left, right = np.linalg.qr(rng.normal(size=(2, size, size)))[0]
        matrix = left * rng.uniform(1, 5, size) @ right
    plain = Plain(matrix, offset, np.full(size, -np.inf), np.full(size, np.inf))
    if kind.endswith("box"):
        plain.lower[:], plain.upper[::2] = 0.0, 0.7
        plain.offset[0] = -1.0  # so that zero is no solution
    if kind.startswith("curve"):
        plain.bend = [np.tanh, lambda x: x**3, np.expm1][rng.integers(3)]
    plain.l1, plain.on_simplex = np.abs(offset).max() / 3 * (kind == "l1"), kind == "simplex"
    return plain


@dataclass
class Case:
    name: str
    problem: Equation
    start: np.ndarray | None
    answer: np.ndarray
    columns: np.ndarray  # times `x`, the plain problem's variables

    def error(self, x):
        return np.abs((x - self.answer) * self.columns).max() / self.size

    @property
    def size(self):
        return np.abs(self.answer * self.columns).max()


def disguised(seed):
    rng = np.random.default_rng(seed)
    kind, units = KINDS[seed % len(KINDS)], UNITS[seed // len(KINDS) % len(UNITS)]
    plain = plain_problem(kind, rng)
    answer, size = plain.solution(), plain.offset.size
    first, second = 10 ** rng.uniform(-DECADES / 2, DECADES / 2, (2, size))
    if kind == "simplex" or units == "whole":  # a simplex ties the units of its coordinates
        first, second = np.full(size, first[0]), np.full(size, second[0])
    rows = first if units not in ("none", "columns") else np.ones(size)
    columns = {"none": rows, "rows": np.ones(size), "variables": first}.get(units, second)
    if kind == "box" and (pinned := np.flatnonzero(answer == 0)).size and rng.random() < 0.3:
        plain.offset[pinned[0]] += 1e12  # a prohibitive price
    order = rng.permutation(size)
    matrix = (rows[:, None] * plain.matrix * columns)[np.ix_(order, order)]
    rows, columns, offset = rows[order], columns[order], (rows * plain.offset)[order]
    limit = rng.choice([np.inf, 1e10, 1e20, 1e30])
    lower, upper = (side.clip(-limit, limit)[order] for side in (plain.lower, plain.upper))

    mapping = None
    if kind == "simplex":
        mapping = prox.Simplex(1 / columns[0])
    elif kind == "l1":
        mapping = prox.L1(plain.l1 * rows)
    elif kind.endswith("box") or (kind != "general" and rng.random() < 0.25):
        mapping = prox.Box(lower / columns, upper / columns)
    if plain.bend:
        operator = Function(lambda x: matrix @ x + offset + rows * plain.bend(columns * x), size)
        problem = Equation(operator, mapping)
    else:
        stored = scipy.sparse.csr_array(matrix) if rng.random() < 0.5 else matrix
        problem = Equation(Affine(stored, offset), mapping) if mapping else affine(stored, offset)
    distance = rng.choice([0, 0, 1e-3, 1, 10 if plain.bend else 1e6])
    start = (answer[order] + distance * rng.normal(size=size)) / columns if distance else None
    name = f"{seed}: {kind}, {units}, start {distance:g}, {type(mapping).__name__}"
    return Case(name, problem, start, answer[order] / columns, columns)


def outcome(case):
    """The status of a run, and every false verdict of the run or of the judge."""
    result, faults = rayrbc.solve(case.problem, start=case.start), []
    if result.status in ("diverged", "infeasible"):
        faults.append(f"called {result.status}")
    if result.converged and case.error(result.x) > 1e-5:
        faults.append(f"converged {case.error(result.x):.1e} from the answer")
    if not (verdict := check_solution(case.problem, case.answer)):
        faults.append(f"the answer is refused, with an error of {verdict.error:.1e}")
    for at in {int(case.columns.argmin()), int(case.columns.argmax())}:
        wrong = case.answer.copy()
        wrong[at] += 0.01 * case.size / case.columns[at]
        if check_solution(case.problem, wrong):
            faults.append(f"an error of 1% in coordinate {at} passes")
    return result, faults
