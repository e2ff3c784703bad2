"""Judging fits by how well they predict counts that were held out.

Rows are held out rather than photons, so the counts may be in any unit.
"""

import math
from dataclasses import replace

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.restoration.scene import DARK, Scene
from rayrbc.pieces.counts import WeightedPoisson

HELD_OUT = 0.15


class Validation:
    """Its `scene` lacks the held-out rows, and its `pilot` predicts them best, after `steps`.

    The `gain` is the variance of a count over its mean, which is 1 for photons.
    """

    def __init__(self, scene: Scene) -> None:
        loss, rng = scene.exposure.loss, np.random.default_rng(0)
        observed = rng.permutation(np.flatnonzero(loss.anchor))
        self.held = held = np.sort(observed[: int(HELD_OUT * len(observed))])
        self.counts, self.anchor = loss.targets[held], loss.anchor[held]
        # Without this, one count in a place that a fit leaves dark would decide.
        self.haze = 1e-3 * (loss.total or 1.0) / len(observed)
        kept = np.ones(len(loss.targets))
        kept[held] = 1e-6  # so that a pixel which only these rows see keeps its ties
        anchor = loss.anchor * kept
        rest = WeightedPoisson(loss.targets * (kept == 1), loss.offset * anchor, anchor)
        self.scene = replace(scene, exposure=replace(scene.exposure, loss=rest))
        self.steps, self.pilot, image = self._best_pilot()
        self.gain = self._gain(self.anchor * image[held])

    def scores(self, image: Vector) -> Vector:
        """The negative log-likelihood in each held-out row."""
        means = self.anchor * np.maximum(image[self.held], 0) + self.haze
        return np.asarray(means - (self.counts + self.haze) * np.log(means))

    def _best_pilot(self) -> tuple[int, Vector, Vector]:
        least = math.inf
        for steps, (x, image) in enumerate(self.scene.pilots()):
            if (score := self.scores(image).sum()) < least or not steps:
                least, best = score, (steps, x, image)
            if steps > 1.3 * best[0] + 5:
                break
        return best

    def _gain(self, means: Vector) -> float:
        if not self.counts.any():
            return 1.0
        weights = 1 / (means + DARK * self.counts.mean())
        gain = float(weights @ (self.counts - means) ** 2 / (weights @ means))
        return max(gain, 1e-7 * float(self.counts.mean()))
