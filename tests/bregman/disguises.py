"""Seeded problems in awkward units and places, and an independent solver for them."""

from dataclasses import dataclass, field

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
from scipy.special import expit, kl_div

import rayrbc
from rayrbc import prox
from rayrbc.pieces.losses import LogLink
from rayrbc.problems import Composite, LeastSquares, Logistic, Loss, Poisson, ReverseKL
from tests.bregman.barrier import least_point, rows
from tests.bregman.cases import arrays

LOSSES = ("lasso", "logistic", "forward", "reverse", "own")
PENALTIES = ("none", "l1", "l2", "both", "box", "own")


class Squares(Loss):
    """A user's loss, with a weight and a constant."""

    def __init__(self, targets, weight, noisy=lambda exact: exact):
        self.targets, self.smoothness, self._noisy = targets, weight, noisy

    def value(self, z):
        return self.smoothness * (np.sum((z - self.targets) ** 2) / 2 - 7.0)

    def gradient(self, z):
        return self.smoothness * self._noisy(z - self.targets)


@dataclass
class Case:
    """With `intercept`, the last column is constant and free. `weight` multiplies the objective."""

    loss: str
    penalty: str
    matrix: np.ndarray
    targets: np.ndarray
    intercept: bool
    l1: np.ndarray
    l2: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    weight: float = 1.0
    start: np.ndarray | None = None
    sparse: bool = False
    order: np.ndarray | slice = field(default_factory=lambda: slice(None))
    changes: tuple[str, ...] = ()
    is_harsh: bool = False
    noise: float = 0.0  # relative, in the user's own pieces

    def problem(self):
        order, weight = self.order, self.weight
        l1, l2, lower, upper = (term[order] for term in (self.l1, self.l2, self.lower, self.upper))
        rng = np.random.default_rng(0)

        def noisy(exact):
            return exact * (1 + self.noise * rng.normal(size=len(exact))) if self.noise else exact

        built_in = {"lasso": LeastSquares, "logistic": Logistic, "forward": Poisson, "log": LogLink}
        if self.loss == "own":
            loss = Squares(self.targets, weight / len(self.targets), noisy)
        else:
            loss = built_in.get(self.loss, ReverseKL)(self.targets)
        penalty = prox.Box(lower, upper)
        if self.penalty == "own":
            penalty = lambda x, t: noisy(x - np.clip(x, -t * weight * l1, t * weight * l1))  # noqa: E731
        elif self.penalty not in ("none", "box"):
            penalty = prox.ElasticNet(weight * l1, weight * l2)
        matrix = self.matrix[:, order]
        return Composite(scipy.sparse.csr_array(matrix) if self.sparse else matrix, loss, penalty)

    def solve(self, method=None, **options):
        start = None if self.start is None else self.start[self.order]
        return rayrbc.solve(self.problem(), method, start=start, **options)

    def loss_at(self, z, targets):
        """Its value and its gradient."""
        if self.loss in ("lasso", "own"):
            return np.mean((z - targets) ** 2) / 2, (z - targets) / len(z)
        z = z.astype(float)
        if self.loss == "logistic":
            return np.mean(np.logaddexp(0, -targets * z)), -targets * expit(-targets * z) / len(z)
        if self.loss == "log":
            means = np.exp(np.clip(z, -300, 300))
            return kl_div(targets, means).mean(), (means - targets) / len(z)
        z = np.maximum(z, 1e-30 * targets.max())
        if self.loss == "forward":
            return kl_div(targets, z).sum(), 1 - targets / z
        return kl_div(z, targets).sum(), np.log(z / targets)

    def objective(self, answer):
        """Of a solver's answer, in extended precision."""
        x = np.empty(len(answer), np.longdouble)
        x[self.order] = answer
        value = rows(self, self.matrix.astype(np.longdouble) @ x)[0].sum()
        return float(value + np.sum(self.l1 * np.abs(x) + self.l2 / 2 * x**2))

    def peer(self):
        """The objective that L-BFGS-B reaches in well-chosen variables, and that at its start."""
        matrix, targets = self.matrix.astype(np.longdouble), self.targets
        counts = self.loss in ("forward", "reverse")
        if self.intercept:
            matrix[:, :-1] -= matrix[:, :-1].mean(axis=0)
            targets = targets if self.loss in ("logistic", "log") else targets - targets.mean()
        if self.penalty == "none" and not counts:
            matrix = _orthogonal(matrix, np.linalg.norm(self.matrix, axis=0))
        norms = np.sqrt(np.mean(matrix**2, axis=0)).astype(float)
        units = np.abs(targets).mean() / np.where(norms > 0, norms, 1.0)
        matrix, count = (matrix * units).astype(float), len(units)
        l1, l2 = self.l1 * units, self.l2 * units**2
        lower, upper = self.lower / units, self.upper / units

        def function(parts, scale):
            x = parts[:count] - parts[count:]
            value, slopes = self.loss_at(matrix @ x, targets)
            gradient = matrix.T @ slopes + l2 * x
            value += l1 @ (parts[:count] + parts[count:]) + l2 @ x**2 / 2
            return value / scale, np.append(l1 + gradient, l1 - gradient) / scale

        ends = np.append(lower, -upper), np.append(upper, -lower)
        bounds = scipy.optimize.Bounds(*np.maximum(ends, 0))
        parts = np.clip(np.repeat([counts / count, 0.0], count), bounds.lb, bounds.ub)
        first = least = function(parts, 1.0)[0]
        for _ in range(3):
            options = {"ftol": 1e-15, "gtol": 1e-12, "maxiter": 300}
            parts = scipy.optimize.minimize(
                function, parts, (least or 1.0,), jac=True, bounds=bounds, options=options
            ).x
            least = function(parts, 1.0)[0]
        return least, first

    def excess(self, answer):
        """How far an answer is above the peer's, relative. Exact fits are compared to the start."""
        least, first = self.peer()
        if self.is_harsh:
            least = self.objective(least_point(self, least or first)[self.order])
            if self.loss in (
                "lasso",
                "own",
            ):  # no answer can do better than the targets' last digit
                least += np.spacing(np.abs(self.targets).max()) ** 2 / 2
            # Placeholders swell the first objective, so an exact fit goes by the usual target.
            usual = np.median(np.abs(self.targets[self.targets != 0]))
            first = min(first, 100 * usual ** (2 if self.loss in ("lasso", "own") else 1))
        return (self.objective(answer) - least) / max(least, self.floor() * first)

    def floor(self):
        return {"logistic": 1e-2, "log": 1e-2, "forward": 1e-8, "reverse": 1e-8}.get(
            self.loss, 1e-9
        )


def _orthogonal(matrix, norms):
    """Gram and Schmidt, twice over. Columns that are dependent but for rounding become zero."""
    basis, scaled = np.zeros_like(matrix), matrix / np.where(norms > 0, norms, 1)
    triangle, order = scipy.linalg.qr(scaled.astype(float), mode="r", pivoting=True)
    for j in order[np.flatnonzero(np.abs(triangle.diagonal()) > 1e-12)]:
        rest = scaled[:, j] - basis @ (scaled[:, j] @ basis)
        rest -= basis @ (rest @ basis)
        basis[:, j] = rest / np.sqrt(rest @ rest)
    return basis


def plain_case(seed, loss, penalty, shape=(40, 8), intercept=False):
    matrix, targets = arrays("lasso" if loss == "own" else loss, seed, shape)
    counts = loss in ("forward", "reverse")
    targets[0] += counts  # so that there is a count
    intercept, count = intercept and not counts, shape[1]
    charged = np.append(np.ones(count - 1), float(not intercept))
    if intercept:
        matrix[:, -1] = 1
    l1 = 0.02 * charged * (penalty in ("l1", "both", "own"))
    l2 = 0.05 * charged * (penalty in ("l2", "both"))
    upper = np.where(charged * (penalty == "box") > 0, 3.0 if counts else 0.6, np.inf)
    lower = np.zeros(count) if counts else -upper / 2
    return Case(loss, penalty, matrix, targets + 0.0, intercept, l1, l2, lower, upper)


def disguised(seed, harsh=False):
    """A random kind of problem, with about three of the `CHANGES`.

    A `harsh` one has one or two of the `HARSH` changes, and then only a few of the others.
    """
    rng = np.random.default_rng([seed, 12])
    loss = rng.choice(LOSSES, p=[0.35, 0.25, 0.15, 0.1, 0.15])
    penalty = rng.choice(PENALTIES[:-1] if loss in ("forward", "reverse") else PENALTIES)
    shape = [(40, 8), (60, 3), (25, 12), (10, 24)][rng.choice(4, p=[0.45, 0.2, 0.2, 0.15])]
    case = plain_case(seed, loss, penalty, shape, rng.random() < 0.6)
    case.sparse, case.is_harsh = rng.random() < 0.3, harsh
    if harsh and loss == "logistic" and seed % 2:
        case.loss = "log"
        case.targets = np.random.default_rng(seed).poisson(2 + case.targets) + 0.0
    for change in rng.choice(HARSH, 1 + (rng.random() < 0.3), replace=False) if harsh else ():
        change(case, rng)
        case.changes += (change.__name__,)
    for change in CHANGES:
        if rng.random() < (0.1 if harsh else 0.3):
            change(case, rng)
            case.changes += (change.__name__,)
    return case


def row_units(case, rng):
    """Unlike the others, this makes another problem."""
    units = 10 ** (rng.uniform(-6, 6, len(case.targets)) * rng.random())
    case.matrix[:, : -1 if case.intercept else None] *= units[:, None]
    case.targets *= 1.0 if case.loss == "logistic" else units


def near_twins(case, rng):
    """So does this."""
    both = case.matrix[:, 0] + case.matrix[:, 1]
    case.matrix[:, :2] = both[:, None] + case.matrix[:, :2] * rng.choice([0, 1e-3, 1e-6, 1e-9])


def shifted_columns(case, rng):
    count = case.matrix.shape[1] - 1
    if case.loss not in ("forward", "reverse"):
        case.matrix[:, :count] += 10 ** rng.uniform(0, 9, count) * (rng.random(count) < 0.5)


def shifted_targets(case, rng):
    if case.intercept and case.loss not in ("logistic", "log"):
        case.targets += rng.choice([-1, 1]) * 10 ** rng.uniform(2, 10)


def loose_bounds(case, rng):
    far = 10 ** rng.uniform(10, 30)
    if case.penalty == "box":
        case.upper[::2] = np.minimum(far * 1e10, case.upper[::2] * far)
    elif case.penalty == "none" and case.loss in ("forward", "reverse"):
        case.upper[:] = far
    elif case.penalty == "none":
        case.lower[:], case.upper[:] = -1e10 * far, 1e10 * far


def large_penalties(case, rng):
    factor = 10 ** rng.uniform(3, 12)
    case.l1[0], case.l2[0] = factor * case.l1[0], factor * case.l2[0]


def faint_penalties(case, rng):
    factor = 10 ** rng.uniform(-10, -2)
    case.l1, case.l2 = factor * case.l1, factor * case.l2


def other_start(case, rng):
    if case.loss == "log":  # whose means would overflow, which is refused
        return
    start = rng.normal(size=len(case.l1)) * 10 ** rng.uniform(-3, 8)
    case.start = np.abs(start) if case.loss in ("forward", "reverse") else start


def column_units(case, rng):
    units = 10 ** rng.uniform(-6, 6, len(case.l1))
    case.matrix *= units
    case.l1, case.l2 = case.l1 * units, case.l2 * units**2
    case.lower, case.upper = case.lower / units, case.upper / units
    case.start = None if case.start is None else case.start / units


def objective_units(case, rng):
    unit = 10 ** rng.uniform(-6, 6)
    if case.loss == "own":
        case.weight = unit
    elif case.loss not in ("logistic", "log"):
        squared = case.loss == "lasso"
        case.targets, case.lower, case.upper = (
            unit * v for v in (case.targets, case.lower, case.upper)
        )
        case.l1, case.l2 = (case.l1 * unit, case.l2) if squared else (case.l1, case.l2 / unit)


def column_order(case, rng):
    case.order = rng.permutation(len(case.l1))


def stiff_twins(case, rng):
    """Two columns that differ by as little as 1e-13, in a way that predicts."""
    both = case.matrix[:, 0] + case.matrix[:, 1]
    hint = case.targets / np.abs(case.targets).max() + rng.random(len(both))
    case.matrix[:, 0], case.matrix[:, 1] = both, both + 10 ** -rng.uniform(6, 13) * hint


def stiff_scales(case, rng):
    """Of one row, or of one column under the same penalty."""
    factor = 10 ** rng.uniform(6, 13)
    if rng.random() < 0.5:
        case.matrix[:, 0] *= factor
    else:
        case.matrix[0, : -1 if case.intercept else None] *= factor
        case.targets[0] *= 1.0 if case.loss == "logistic" else factor


def placeholder_targets(case, rng):
    if case.loss != "logistic":
        case.targets[: rng.integers(1, 4)] = rng.choice([999999, 1e9, 1e13])


def placeholder_rows(case, rng):
    rows, value = slice(rng.integers(1, 6)), rng.choice([999999, 1e9, 1e9, 1e13])
    case.matrix[rows, : -1 if case.intercept else None] = value
    case.targets[rows] = 1.0 if case.loss == "logistic" else value


def noisy_pieces(case, rng):
    if case.loss in ("lasso", "logistic") and case.penalty in ("l1", "own"):
        case.penalty = "own"
    elif case.loss == "lasso":
        case.loss = "own"
    case.noise = 10 ** rng.uniform(-5, 0) * ("own" in (case.loss, case.penalty))


HARSH = (stiff_twins, stiff_scales, placeholder_targets, placeholder_rows, noisy_pieces)
CHANGES = (
    row_units,
    near_twins,
    shifted_columns,
    shifted_targets,
    loose_bounds,
    large_penalties,
    faint_penalties,
    other_start,
    column_units,
    objective_units,
    column_order,
)
