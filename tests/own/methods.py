"""A method from the literature for each form, written as a user would, with a problem for it."""

from dataclasses import dataclass

import numpy as np

import rayrbc
from rayrbc import problems


@dataclass(frozen=True)
class Sega(rayrbc.BlockMethod):
    step: float = 0.5

    def init(self, problem, shared, replies):
        shared.estimate = np.zeros_like(shared.x)

    def announce(self, problem, shared):
        return shared.x

    def update(self, block, own, x):
        return block.span, block.evaluate(x), block.probability

    def absorb(self, problem, shared, replies):
        unbiased = shared.estimate.copy()
        for span, values, probability in replies:
            unbiased[span] += (values - shared.estimate[span]) / probability
            shared.estimate[span] = values
        step = self.step * problem.probabilities.min() / problem.lipschitz
        shared.x = problem.prox(shared.x - step * unbiased, step)


class Saga(rayrbc.BlockMethod):
    solves = problems.Federated

    def init_block(self, block, own, x):
        own.memory = block.evaluate(x)
        return block.weight * own.memory

    def init(self, problem, shared, replies):
        shared.mean, shared.step = sum(replies), 0.5 / problem.lipschitz.max()

    def update(self, block, own, shared):
        last, own.memory = own.memory, block.evaluate(shared.x)
        return block.weight * (own.memory - last), block.probability

    def absorb(self, problem, shared, replies):
        estimate = shared.mean + sum(change / chance for change, chance in replies)
        shared.mean += sum(change for change, _ in replies)
        shared.x = problem.prox(shared.x - shared.step * estimate, shared.step)


@dataclass(frozen=True)
class CoordinateDescent(rayrbc.BlockMethod):
    crowd: int = 1  # blocks in a round

    def update(self, block, own, shared):
        step = 1 / (self.crowd * block.lipschitz or 1.0)
        last, own.x = own.x, block.prox(own.x - step * block.gradient(shared.image), step)
        return block.matrix @ (own.x - last)

    def absorb(self, problem, shared, replies):
        shared.image += sum(replies)


class StochasticPdhg(rayrbc.BlockMethod):
    def init(self, problem, shared, replies):
        shared.norm = float(np.sqrt(problem.squared_norms.sum()))

    def announce(self, problem, shared):
        return {"y": shared.y, "norm": shared.norm}

    def update(self, block, own, message):
        step = 1 / (message["norm"] + block.lipschitz)
        slope = block.gradient(own.x) + block.matrix.T @ message["y"]
        last, own.x = own.x, block.prox(own.x - step * slope, step)
        return block.matrix @ (own.x - last), block.probability

    def absorb(self, problem, shared, replies):
        step = problem.probabilities.min() / shared.norm / (1 + problem.staleness)
        shared.image += sum(change for change, _ in replies)
        extrapolated = shared.image + sum(change / chance for change, chance in replies)
        shared.y += step * (extrapolated - problem.rhs)


RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((60, 6))
TARGETS = FEATURES @ np.arange(6.0) + RNG.standard_normal(60)
SYSTEM = np.eye(12) + 0.1 * RNG.standard_normal((12, 12))
ROWS = RNG.standard_normal((3, 12))

CASES = {
    "equation": (Sega(), lambda: problems.affine(SYSTEM, np.ones(12), blocks=4)),
    "federated": (
        Saga(),
        lambda: problems.federated_least_squares((FEATURES, TARGETS), clients=4, l1=0.1, l2=0.1),
    ),
    "composite": (
        CoordinateDescent(crowd=2),
        lambda: problems.lasso((FEATURES + 100, TARGETS), l1=0.1, intercept=True),
    ),
    "constrained": (
        StochasticPdhg(),
        lambda: problems.constrained(ROWS, ROWS[:, 0], 0.1, curvature=1.0, lower=0, blocks=4),
    ),
}
