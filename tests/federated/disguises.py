"""Seeded problems in odd units, with a measure of an answer that owes nothing to the package."""

from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
from scipy.special import expit

from rayrbc import prox
from rayrbc.problems import Federated, federated_least_squares, federated_logistic
from tests.rootfinding.disguises import noise_of, slack_spring

EPSILON = np.finfo(float).eps


class Case(NamedTuple):
    problem: Federated
    start: np.ndarray | None
    miss: Callable  # from an answer to how far it is off, under 100 times `tol` if it is right
    solvable: bool  # whether the default method must get there
    about: str
    tol: float = 1e-8


def decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def regression(seed):
    rng = np.random.default_rng(seed)
    count, width = rng.integers(30, 120), rng.integers(1, 7)
    classifies, intercept, sparse = rng.random(3) < [0.5, 0.7, 0.3]
    plain = rng.standard_normal((count, width)) + rng.random() * rng.standard_normal((count, 1))
    plain *= rng.random((count, width)) < (0.5 if sparse else 1.0)
    y = plain @ rng.standard_normal(width) / np.sqrt(width) + rng.standard_normal()
    if classifies:
        y = np.where(y + rng.logistic(size=count) > 0, 1.0, -1.0)
        y[:2], unit = (1, -1), 1.0
    else:
        y += rng.choice([0, 1e-4, 1]) * rng.standard_normal(count)
        unit = decades(rng, -6, 6)
        y = unit * (y + intercept * rng.choice([0, decades(rng, 0, 8)]))
    shifts = decades(rng, 0, 9, width) * (rng.random(width) < (0.4 if intercept else 0.15))
    units = decades(rng, -6, 6, width) if rng.random() < 0.7 else np.ones(width)
    X = (plain + shifts) * units
    if rng.random() < 0.2:  # a copy of a column, or a constant one
        X = np.c_[X, X[:, 0] if rng.random() < 0.5 else np.full(count, 0.1)]
    X = X[:, rng.permutation(X.shape[1])]
    l1, l2 = (rng.choice([0, 0, decades(rng, -4, -1), decades(rng, 0, 12)]) for _ in range(2))
    l1 *= unit

    make = federated_logistic if classifies else federated_least_squares
    dealing = {"clients": rng.integers(1, 9), "partition": rng.choice(["even", "dirichlet"])}
    data = scipy.sparse.csr_array(X) if sparse else X, y
    problem = make(data, l1=l1, l2=l2, intercept=bool(intercept), **dealing)
    peer, start = Peer(X, y, classifies, intercept, l1, l2), None
    if rng.random() < 0.3:
        start = rng.standard_normal(X.shape[1]) * unit * decades(rng, -1, 2) / np.abs(X).max(axis=0)
        start = np.append(start, [unit] * int(intercept))
    solvable = intercept or not shifts.any()
    about = f"{make.__name__}, {intercept=:d}, {l1=:.1e}, {l2=:.1e}, {dealing['clients']} clients"
    return Case(problem, start, peer.miss, solvable, about)


class Peer:
    """L-BFGS-B on standardised columns, and on orthogonal ones if there is no `l1`."""

    def __init__(self, X, y, classifies, intercept, l1, l2):
        self.classifies, self.intercept, self.l1, self.l2 = classifies, intercept, l1, l2
        self.means = intercept * np.median(X, axis=0)
        self.level = intercept * (not classifies) * np.median(y)
        self.X, self.y = X - self.means, y - self.level
        if intercept:
            self.X = np.c_[self.X, np.ones(len(y))]
        self.charged = np.arange(self.X.shape[1]) < X.shape[1]

    def smooth(self, w):
        predictions, ridge = self.X @ w, self.l2 * self.charged * w
        if self.classifies:
            losses = np.logaddexp(0, -self.y * predictions)
            slopes = -self.y * expit(-self.y * predictions)
        else:
            losses, slopes = (predictions - self.y) ** 2 / 2, predictions - self.y
        return losses.mean() + ridge @ w / 2, self.X.T @ slopes / len(slopes) + ridge

    def least(self):
        stacked = np.r_[self.X / np.sqrt(len(self.y)), np.sqrt(self.l2) * np.diag(self.charged)]
        lengths = np.linalg.norm(stacked, axis=0)
        basis = np.diag(1 / np.where(lengths > 0, lengths, np.inf))
        if not self.l1:
            _, values, rows = np.linalg.svd(stacked @ basis, full_matrices=False)
            basis = basis @ rows[values > 1e-11].T / values[values > 1e-11]
        null = self.smooth(np.zeros(len(basis)))[0]
        basis = np.sqrt(null) * np.c_[basis, -basis]  # for positive and negative parts
        prices = self.l1 * self.charged @ np.abs(basis)

        def scaled(v):
            value, gradient = self.smooth(basis @ v)
            return (value + prices @ v) / null, (basis.T @ gradient + prices) / null

        options = {"bounds": [(0, None)] * len(prices), "options": {"ftol": 0, "gtol": 1e-12}}
        return null * scipy.optimize.minimize(scaled, 0 * prices, jac=True, **options).fun, null

    def miss(self, x):
        w, (least, null) = x.astype(np.longdouble), self.least()
        if self.intercept:
            w[-1] += self.means @ w[:-1] - self.level
        value = self.smooth(w)[0] + self.l1 * self.charged @ np.abs(w)
        return float((value - least) / (least + (1e-2 if self.classifies else 1e-6) * null))


class ExactSquares:
    """Least squares in rational numbers."""

    def __init__(self, X, y, intercept):
        X = np.c_[X, np.ones((len(y), int(intercept)))]
        self.X, self.y = (np.vectorize(Fraction)(array) for array in (X, y))
        system = self.X.T @ np.c_[self.X, self.y]
        for at in range(len(system)):
            pivot = system[at] / system[at, at]
            system = system - np.outer(system[:, at], pivot)
            system[at] = pivot
        self.best = system[:, -1]
        self.least = self.value(self.best)
        self.rounding = 4 * EPSILON * np.abs(X) @ np.abs(self.best.astype(float))

    def value(self, w):
        misfits = self.X @ [Fraction(weight) for weight in w] - self.y
        return float(misfits @ misfits / (2 * len(misfits)))

    def gap(self, w):
        """Over the least, as a share of it, but for the rounding of each sample's prediction."""
        errors = (self.X @ ([Fraction(weight) for weight in w] - self.best)).astype(float)
        return np.mean(np.maximum(np.abs(errors) - self.rounding, 0) ** 2) / 2 / self.least


def hard_regression(seed):
    """With placeholders in the target, or with two columns that are up to 1e-13 apart."""
    rng = np.random.default_rng([seed, 1])
    count, width, intercept = rng.integers(60, 150), rng.integers(2, 6), bool(rng.integers(2))
    kind = ["target", "whole rows", "some cells", "stiff", "stiff labels"][seed % 5]
    plain, size = rng.standard_normal((count, width)), decades(rng, 3, 13)
    X, y = plain.copy(), plain @ rng.standard_normal(width) / np.sqrt(width)
    y += rng.choice([0.03, 1]) * rng.standard_normal(count)
    if kind.startswith("stiff"):
        X[:, 1] = plain[:, 0] + plain[:, 1] / size
        plain[:, 1] = (X[:, 1] - X[:, 0]) * size
    else:
        size = rng.choice([-1, 1]) * rng.choice([size, size, size, 1e20])
        rows = rng.choice(count, rng.choice([1, 5, count // 4]), replace=False)
        cells = rng.random(width) < {"target": 0, "whole rows": 1}.get(kind, 0.5)
        y += intercept * rng.choice([0, 100])
        y[rows], X[np.ix_(rows, cells)] = size, size
    dealing = {"clients": rng.integers(1, 9), "partition": rng.choice(["even", "dirichlet"])}
    about, tol = f"{kind}, {size=:.0e}, {intercept=:d}", rng.choice([1e-8, 1e-8, 1e-4])
    if kind == "stiff labels":
        y = np.where(y + rng.logistic(size=count) > 0, 1.0, -1.0)
        problem = federated_logistic((X, y), intercept=intercept, **dealing)
        peer = Peer(plain, y, True, intercept, 0, 0)

        def miss(x):
            w = np.r_[x[0] + x[1], x[1] / size, x[2:]]
            return peer.miss(w) - size * EPSILON / 4  # the objective's own rounding

    else:
        problem = federated_least_squares((X, y), intercept=intercept, **dealing)
        exact = ExactSquares(X, y, intercept)

        def miss(x):
            own = np.sqrt(np.mean(exact.rounding**2) / exact.least) / 4  # the objective's rounding
            return exact.gap(x) - own * (kind == "stiff")

    return Case(problem, None, miss, abs(size) < 1e11, about, tol)


def hard_game(seed):
    """With noise of any size, or with a spring of up to 1e13 that is slack at the solution."""
    rng = np.random.default_rng([seed, 1])
    if seed % 3 == 2:
        stiffness = decades(rng, 2, 13)
        case = game(seed, stiffness=stiffness)
        return case._replace(solvable=False, about=f"{case.about}, {stiffness=:.0e}")
    size, tol, name = decades(rng, -12, 2), rng.choice([1e-8, 1e-4, 1e-2]), noise_of(rng)
    case = game(seed, noise=lambda x: size * name(x))
    about = f"{case.about}, {name.__name__} noise of {size:.0e}, {tol=:.0e}"
    return case._replace(solvable=False, about=about, tol=tol)


def game(seed, noise=np.zeros_like, stiffness=0.0):
    """Strongly monotone clients, built around a known solution."""
    rng = np.random.default_rng(seed)
    clients, size = rng.integers(1, 5), rng.integers(1, 6)
    kind = rng.choice(["free", "free", "box", "l1", "ball", "simplex"])
    unit, worth = decades(rng, -6, 6, 2)
    uneven = kind in ("free", "box") and rng.random() < 0.3
    rows = worth * (decades(rng, -6, 6, size) if uneven else np.ones(size))
    solution, force, penalty = rng.standard_normal(size), np.zeros(size), None
    if kind == "free":
        solution = rng.choice([0, 1, 1, 1]) * solution + rng.choice([0, 0, decades(rng, 0, 2)])
    elif kind == "box":
        solution, force = np.maximum(solution, 0), np.maximum(-solution, 0)
        penalty = prox.Box(0, rng.choice([np.inf, 1e20]))
    elif kind == "l1":
        force = -np.clip(solution, -0.5, 0.5)
        solution, penalty = solution + force, prox.L1(worth / 2)
    elif kind == "ball":
        solution /= np.linalg.norm(solution)
        force, penalty = -solution, prox.Ball(unit)
    else:
        solution[0] = 1.0
        force = np.maximum(-solution, 0) + rng.choice([0, 1e3])
        solution, penalty = np.maximum(solution, 0) / solution.clip(0).sum(), prox.Simplex(unit)
    roots, skews = rng.standard_normal((2, clients, size, size)) / np.sqrt(size)
    matrices = roots @ roots.mT + skews - skews.mT + 0.3 * np.eye(size)
    offsets = rng.standard_normal((clients, size)) * rng.choice([0, 1, 100])
    offsets += force - offsets.mean(axis=0)
    bend = rng.choice([0, 3])
    if stiffness:
        spring = slack_spring(rng, solution, kind == "simplex")
        matrices += stiffness * np.outer(spring, spring)

    def client(matrix, offset):
        def operator(x):
            away = x / unit - solution
            return rows * (matrix @ away + bend * np.tanh(away) + offset + noise(x / unit))

        return operator

    problem = Federated(list(map(client, matrices, offsets)), size, prox=penalty)
    start = unit * decades(rng, -2, 6) * rng.standard_normal(size) if rng.random() < 0.5 else None

    def miss(x):
        return np.abs(x / unit - solution).max() / (10 * (1 + np.abs(solution).max()))

    about = f"{kind}, {uneven=:d}, {unit=:.0e}, {worth=:.0e}, {clients} clients, {size} unknowns"
    return Case(problem, start, miss, not uneven, about)
