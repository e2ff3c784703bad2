"""Judging fits by how well they predict counts that were held out.

Rows are held out rather than photons, so the counts may be in any unit.

Where neighbours share their noise, as after JPEG, demosaicing or resampling, whole patches are held
out instead of single pixels.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.forms.restoration.scene import DARK, Scene
from rayrbc.pieces.counts import WeightedPoisson

HELD_OUT = 0.15
FEW_STEPS = 10
PATCH = 3, 5  # pixels on a side, the least and the most


class Validation:
    """Its `scene` lacks the held-out rows, and its `pilot` predicts them best, after `steps`.

    The `gain` is the variance of a count over its mean, which is 1 for photons.
    """

    def __init__(self, scene: Scene, in_patches: bool) -> None:
        loss, self.in_patches = scene.exposure.loss, in_patches
        rng = np.random.default_rng(0)
        taken = _patches(scene, rng) if in_patches else rng.random(len(loss.anchor)) < HELD_OUT
        held = np.flatnonzero(taken & (loss.anchor > 0))
        self.held = scene.device.put(held)
        self.counts, self.anchor = loss.targets[held], loss.anchor[held]
        # Without this, one count in a place that a fit leaves dark would decide.
        self.haze = 1e-3 * (loss.total or 1.0) / np.count_nonzero(loss.anchor)
        counts, anchor = loss.targets.copy(), loss.anchor.copy()
        counts[held] = 0
        anchor[held] *= 1e-6  # so that a pixel which only these rows see keeps its neighbours
        rest = WeightedPoisson(counts, loss.offset * anchor, anchor)
        self.scene = replace(scene, exposure=replace(scene.exposure, loss=rest))
        self.steps, pilot, means = self._best_pilot()
        self.pilot, self.gain = (
            scene.device.get(pilot),
            _gain(counts, anchor * scene.device.get(means)),
        )

    @classmethod
    def of(cls, scene: Scene) -> "Validation":
        """Single rows, unless they give their neighbours' noise away, as after JPEG or resampling.

        The pilot then seems to gain for far longer than it does on whole patches.
        """
        singly = cls(scene, in_patches=False)
        if not scene.widths or singly.steps <= FEW_STEPS:
            return singly
        patches = cls(scene, in_patches=True)
        return patches if singly.steps > 2 * patches.steps else singly

    def scores(self, means: Array) -> Vector:
        """The negative log-likelihood in each held-out row."""
        device = self.scene.device
        expected = (
            self.anchor * np.maximum(device.get(device.xp.take(means, self.held)), 0) + self.haze
        )
        return np.asarray(expected - (self.counts + self.haze) * np.log(expected))

    def _best_pilot(self) -> tuple[int, Array, Array]:
        least = math.inf
        for steps, (x, means) in enumerate(self.scene.pilots()):
            if (score := self.scores(means).sum()) < least or not steps:
                least, best = score, (steps, x, means)
            if steps > 1.3 * best[0] + 5:
                break
        return best


def _patches(scene: Scene, rng: np.random.Generator) -> Any:
    """A mask of the pixels."""
    cells = []
    for axis, (length, width) in enumerate(zip(scene.shape, scene.widths, strict=True)):
        side = min(np.clip(round(2.5 * width), *PATCH), length // 8) if axis in scene.axes else 1
        cells.append(np.arange(length) // max(side, 1))
    # Patches that are two cells apart along the last two axes never touch.
    shape = tuple(cell[-1] + 1 for cell in cells)
    places = np.indices(shape)[list(scene.axes[-2:])]
    taken = (places % 2 == 1).all(axis=0) & (rng.random(shape) < 4 * HELD_OUT)
    return taken[np.ix_(*cells)].ravel()


def _gain(counts: Vector, means: Vector) -> float:
    if not counts.any():
        return 1.0
    weights = 1 / (means + DARK * counts.mean())
    gain = float(weights @ (counts - means) ** 2 / (weights @ means))
    return max(gain, 1e-7 * float(counts.mean()))
