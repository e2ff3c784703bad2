"""Linear models on data as people have them, and a plain statement of what is minimised."""

from dataclasses import dataclass, field

import numpy as np
from scipy.special import log_softmax, xlogy

from rayrbc.problems import lasso, logistic, poisson_regression

MAKERS = {"squares": lasso, "two": logistic, "three": logistic, "counts": poisson_regression}


@dataclass
class Model:
    """Its features are correlated, unscaled, uncentred and partly zero."""

    kind: str
    settings: dict = field(default_factory=dict)
    shape: tuple[int, int] = (80, 12)
    seed: int = 0
    decades: float = 2.0

    def __post_init__(self):
        rng, (height, width) = np.random.default_rng(self.seed), self.shape
        plain = (rng.normal(size=self.shape) + rng.normal(size=(height, 1))) / 2
        plain[:, ::2] *= rng.random((height, (width + 1) // 2)) < 0.5
        scores = plain[:, :4] @ rng.normal(size=(4, 3)) + rng.gumbel(size=(height, 3)) / 2
        plain[:, 1::4] += 20
        self.features = plain * 10 ** rng.uniform(-self.decades, self.decades, width)
        self.weights = rng.exponential(size=height) ** 2 * (rng.random(height) < 0.9)
        self.targets = {
            "squares": scores[:, 0] + 50,
            "two": 1.0 * (scores[:, 0] > scores[:, 1]),
            "three": scores.argmax(axis=1),
            "counts": rng.poisson(np.exp(np.tanh(scores[:, 0]) * 2)),
        }[self.kind]
        usual = {"l1": 0.01, "l2": 0.0, "intercept": True, "weights": self.weights}
        self.settings = usual | self.settings

    def problem(self, layout=np.array, **settings):
        return MAKERS[self.kind]((layout(self.features), self.targets), **self.settings | settings)

    def objective(self, x):
        own, y, width = self.settings, self.targets, self.shape[1]
        x = x.reshape(width + own["intercept"], -1)
        w, z = x[:width], self.features @ x[:width] + x[width:].sum(axis=0)
        each = {
            "squares": lambda: (z[:, 0] - y) ** 2 / 2,
            "two": lambda: np.logaddexp(0, (1 - 2 * y) * z[:, 0]),
            "three": lambda: -log_softmax(z, axis=1)[np.arange(len(y)), y],
            "counts": lambda: np.exp(z[:, 0]) - y * z[:, 0] - y + xlogy(y, y),
        }[self.kind]()
        squares, sizes = np.sum(w**2, axis=1), np.abs(w).sum(axis=1)
        if (groups := own.get("groups")) is not None:
            labels = np.arange(width) // groups if np.isscalar(groups) else groups
            squares = np.bincount(np.unique(labels, return_inverse=True)[1], squares)
            sizes = np.sqrt(squares)
        penalty = own.get("penalty_weights", 1.0) * (own["l1"] * sizes + own["l2"] / 2 * squares)
        return np.average(each, weights=own["weights"]) + penalty.sum()
