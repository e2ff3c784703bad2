"""Maps whose own iteration converges, though they contract in no Euclidean sense."""

from types import SimpleNamespace

import numpy as np
from scipy.special import logsumexp, softmax

from rayrbc.forms.equation.criteria import Criteria
from rayrbc.forms.equation.judge import EquationJudge


def value_iteration(rng, discount=0.99, states=100, actions=4, successors=5):
    targets = rng.integers(states, size=(actions, states, successors))
    chances = rng.dirichlet(np.ones(successors), size=(actions, states))
    rewards = rng.normal(size=(actions, states))
    return lambda v: (rewards + discount * (chances * v[targets]).sum(2)).max(0), np.zeros(states)


def maze(rng, slip=0.2, side=15):
    """Values spread out from one goal, a cell in each step."""
    cells = np.pad(np.arange(side**2).reshape(side, side), 1, mode="edge")
    moves = np.array([cells[:-2, 1:-1], cells[2:, 1:-1], cells[1:-1, :-2], cells[1:-1, 2:]])
    moves, goal = moves.reshape(4, -1), np.arange(side**2) == rng.integers(side**2)

    def bellman(v):
        return np.where(goal, 1, 0.99 * ((1 - slip) * v[moves].max(0) + slip * v[moves].mean(0)))

    return bellman, np.zeros(side**2)


def sinkhorn(rng, blur=0.02, in_logarithms=False, size=60):
    costs = np.square(rng.random((size, 1, 2)) - rng.random((size, 2))).sum(2) / blur
    supply, demand, kernel = *rng.dirichlet(np.full(size, 5), 2), np.exp(-costs)

    def potentials(f):
        g = np.log(demand) - logsumexp(f[:, None] - costs, axis=0)
        return np.log(supply) - logsumexp(g - costs, axis=1)

    if in_logarithms:
        return potentials, np.zeros(size)
    return lambda u: supply / (kernel @ (demand / (u @ kernel))), np.ones(size)


def gaussian_mixture(rng, apart=2.0, components=2):
    """EM on the weights, means and variances."""
    data = rng.normal(apart * rng.integers(components, size=400))[:, None]

    def step(parameters):
        weights, means, variances = parameters.reshape(3, -1)
        logs = np.log(weights / np.sqrt(variances)) - (data - means) ** 2 / variances / 2
        shares = softmax(logs, axis=1)
        means = (shares * data).sum(0) / shares.sum(0)
        return np.r_[shares.mean(0), means, (shares * (data - means) ** 2).sum(0) / shares.sum(0)]

    means = np.quantile(data, np.linspace(0.3, 0.7, components))
    return step, np.r_[np.full(components, 1 / components), means, np.full(components, data.var())]


def poisson_mixture(rng):
    counts = rng.poisson(rng.choice([1.2, 3.5], 1000, p=[0.4, 0.6]))

    def step(parameters):
        weight, *rates = parameters
        first, second = (rate**counts * np.exp(-rate) for rate in rates)
        share = weight * first / (weight * first + (1 - weight) * second)
        return [share.mean(), *(np.average(counts, weights=w) for w in (share, 1 - share))]

    return step, np.array([0.3, 1.0, 2.5])


def page_rank(rng, pages=200):
    links = (rng.random((pages, pages)) < 1.5 / pages) + np.roll(np.eye(pages), 1, axis=0)
    links /= links.sum(0)
    return lambda p: 0.95 * links @ p + 0.05 / pages, np.full(pages, 1 / pages)


def power_method(rng, size=50):
    matrix = np.cov(rng.normal(size=(size, 2 * size)))
    return lambda v: matrix @ v / np.linalg.norm(matrix @ v), np.ones(size)


MAPS = {
    "value iteration": value_iteration,
    "value iteration, discount 0.9": lambda rng: value_iteration(rng, 0.9),
    "value iteration, no chance": lambda rng: value_iteration(rng, successors=1),
    "slippery maze": maze,
    "maze": lambda rng: maze(rng, 0.0),
    "Sinkhorn": sinkhorn,
    "Sinkhorn, blurred": lambda rng: sinkhorn(rng, 0.1),
    "Sinkhorn, sharp": lambda rng: sinkhorn(rng, 0.002),
    "Sinkhorn in logarithms": lambda rng: sinkhorn(rng, 0.002, True),
    "EM, two Gaussians": gaussian_mixture,
    "EM, three Gaussians": lambda rng: gaussian_mixture(rng, 3.0, 3),
    "EM, far apart": lambda rng: gaussian_mixture(rng, 4.0),
    "EM, two Poissons": poisson_mixture,
    "PageRank": page_rank,
    "power method": power_method,
}


def plainly(step, x, tol=1e-8, most=50_000):
    """The end of plain iteration, and its evaluations until the residual's norm is small."""
    norms = []
    while len(norms) < most and (not norms or norms[-1] > tol * norms[0]):
        before, x = x, np.asarray(step(x))
        norms.append(np.linalg.norm(x - before))
    return before, len(norms)


def plainly_to_a_verdict(step, x, tol=1e-8, most=50_000):
    """The same until a run's judge agrees too. Only the one check that passes is counted."""
    x, count = plainly(step, x, tol, most)
    counted = Counted(step)
    rows = SimpleNamespace(forward=lambda point: point - counted(point))
    judge = EquationJudge(Criteria(is_matrix=False, is_fixed_point=True), rows, tol)
    while count < most:
        image, counted.calls = np.asarray(step(x)), 0
        if judge.examine(x, x - image).judgement.error <= tol:
            break
        x, count = image, count + 1
    return count + counted.calls


class Counted:
    def __init__(self, step):
        self.step, self.calls = step, 0

    def __call__(self, x):
        self.calls += 1
        return self.step(x)
