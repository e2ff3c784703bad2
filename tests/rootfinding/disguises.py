"""Well scaled equations, solved by SciPy, and disguised by changes that must not matter."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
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
TROUBLES = ("noise", "stiffness", "placeholder", "tension")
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
    blur: float = 0.0  # how far the rounding of the matrix may move the answer
    noise: Callable = np.zeros_like
    is_ordinary: np.ndarray | bool = True  # by unknown; the others follow a placeholder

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
    tol: float = 1e-8
    blur: float = 0.0
    is_solvable: bool = True  # whether a run must get there, and the judge accept the answer

    def error(self, x):
        return np.abs((x - self.answer) * self.columns).max() / self.size

    @property
    def size(self):
        return np.abs(self.answer * self.columns).max()


def noise_of(rng):
    """A function of `x` whose values are noise of about the size 1."""
    stream = np.random.default_rng(rng.integers(2**30))

    def random(x):
        return stream.standard_normal(x.size)

    def seeded(x):
        return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(x.size)

    def rippling(x):
        return np.sin(1e11 * np.log(np.abs(x) + 1e-300) + np.arange(x.size))

    return [random, random, seeded, rippling][rng.integers(4)]


def slack_spring(rng, answer, on_simplex):
    """A direction in which neither the answer nor the cold start has a part."""
    others = scipy.linalg.null_space([answer, np.full(answer.size, float(on_simplex))])
    return others @ rng.normal(size=others.shape[1])


def harden(plain, answer, trouble, rng):
    """Add the trouble to a problem. Return its answer, a tolerance, and words for it."""
    if trouble == "noise":
        size, noise, bend = 10 ** rng.uniform(-12, 2), noise_of(rng), plain.bend or np.zeros_like
        plain.noise, plain.bend = (lambda x: size * noise(x)), bend
        return answer, rng.choice([1e-8, 1e-5, 1e-2]), f"{noise.__name__} noise of {size:.0e}"
    size = 10 ** rng.uniform(2, 13)
    if trouble in ("stiffness", "tension"):
        spring = slack_spring(rng, answer, plain.on_simplex)
        if trouble == "tension":  # the cold start stretches it, and it may tie only a few unknowns
            spring = rng.normal(size=answer.size) * (rng.random(answer.size) < rng.uniform(0.2, 1))
            plain.offset = plain.offset - size * spring * (spring @ answer)
        plain.matrix = plain.matrix + size * np.outer(spring, spring)
        plain.blur = size * (1e-7 if trouble == "tension" else 100 * np.finfo(float).eps)
        if rng.random() < 0.5:  # as a function, whose terms the judge cannot read
            plain.bend = plain.bend or np.zeros_like
    elif (
        not plain.on_simplex
    ):  # a placeholder in the offset, for an unknown that no other row feels
        size, at = rng.choice([size, 1e20]), rng.integers(answer.size)
        plain.offset = plain.offset + plain.matrix[:, at] * answer[at]
        plain.matrix = plain.matrix * (np.arange(answer.size) != at)
        plain.matrix[at] = plain.matrix[at] * rng.integers(2) + (np.arange(answer.size) == at)
        plain.upper[at], answer[at] = np.inf, size
        plain.offset[at] = -plain.matrix[at] @ answer - plain.l1
        if bend := plain.bend:
            plain.bend = lambda x: bend(x * plain.is_ordinary)
        plain.is_ordinary = np.arange(answer.size) != at
    return answer, 1e-8, f"{trouble} of {size:.0e}"


def disguised(seed, trouble=None):
    """`trouble` is one of `TROUBLES`."""
    rng = np.random.default_rng(seed)
    kind, units = KINDS[seed % len(KINDS)], UNITS[seed // len(KINDS) % len(UNITS)]
    plain = plain_problem(kind, rng)
    answer, size = plain.solution(), plain.offset.size
    tol, about = 1e-8, "no trouble"
    if trouble:
        answer, tol, about = harden(plain, answer, trouble, np.random.default_rng([seed, 1]))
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
    limit = max(rng.choice([np.inf, 1e10, 1e20, 1e30]), 10 * answer.max())
    lower, upper = (side.clip(-limit, limit)[order] for side in (plain.lower, plain.upper))

    mapping = None
    if kind == "simplex":
        mapping = prox.Simplex(1 / columns[0])
    elif kind == "l1":
        mapping = prox.L1(plain.l1 * rows)
    elif kind.endswith("box") or (kind != "general" and rng.random() < 0.25):
        mapping = prox.Box(lower / columns, upper / columns)
    if plain.bend:
        back = np.argsort(order)

        def operator(x):
            inner = (columns * x)[back]
            return matrix @ x + offset + rows * (plain.bend(inner) + plain.noise(inner))[order]

        problem = Equation(Function(operator, size), mapping)
    else:
        stored = scipy.sparse.csr_array(matrix) if rng.random() < 0.5 else matrix
        problem = Equation(Affine(stored, offset), mapping) if mapping else affine(stored, offset)
    distance = rng.choice([0, 0, 1e-3, 1, 10 if plain.bend else 1e6])
    start = (answer[order] + distance * rng.normal(size=size)) / columns if distance else None
    name = f"{seed}: {kind}, {units}, start {distance:g}, {type(mapping).__name__}, {about}"
    is_ordinary = np.broadcast_to(plain.is_ordinary, size)[order]
    weights = columns / np.where(is_ordinary, 1.0, answer[order])  # each is judged by its own size
    return Case(
        name, problem, start, answer[order] / columns, weights, tol, plain.blur, not trouble
    )


def outcome(case, **budget):
    """The status of a run, and every false verdict of the run or of the judge."""
    result, faults = rayrbc.solve(case.problem, start=case.start, tol=case.tol, **budget), []
    if result.status in ("diverged", "infeasible"):
        faults.append(f"called {result.status}")
    if result.converged and case.error(result.x) > min(1e3 * case.tol, 0.3) + min(case.blur, 0.01):
        faults.append(f"converged {case.error(result.x):.1e} from the answer")
    if case.is_solvable and not (verdict := check_solution(case.problem, case.answer)):
        faults.append(f"the answer is refused, with an error of {verdict.error:.1e}")
    for at in {int(case.columns.argmin()), int(case.columns.argmax())}:
        wrong = case.answer.copy()
        wrong[at] += 0.01 * case.size / case.columns[at]
        if check_solution(case.problem, wrong):
            faults.append(f"an error of 1% in coordinate {at} passes")
    return result, faults
