"""Choosing total variation's weight and guide from the data.

The choice is made once, in the set-up of a problem's first run: under `projected_cg` on its device,
and otherwise in the user's process. Both are those that best predict held-out counts, but a bright,
blurred picture gets more guide, since predictions cannot see its fine detail.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Array, Device, Vector
from rayrbc.forms.restoration.objective import Exposure
from rayrbc.forms.restoration.scene import Scene
from rayrbc.forms.restoration.validation import Validation
from rayrbc.linalg.differences import Differences
from rayrbc.pieces.variation import Variation
from rayrbc.solvers.projected_gradients import ProjectedGradients

STEPS_OF_A_TRIAL = 20, 30  # the least and the most
LOOKS_OF_A_TRIAL = 6  # along each move; a fit that wastes steps would be outdone by any later one
WEIGHTS = 2.0**-12, 2.0**4
USUAL_GUIDE, STRONGER_GUIDES = 0.5, (0.8, 1.0)
BRIGHT = 100, 10_000  # photons a pixel, over which a blurred scene leans more and more on its guide
MOST_ADDED = 0.3  # to the guide that predicts best
SIGNIFICANT = 1.5  # standard errors
CLEAR_GAINS = 0.003, 0.021  # in a count's log-likelihood, dim and bright; for less, the guide stays
RINGING = 0.003  # as `Scene.undershoot`
STARVED = 4  # steps of the pilot; if it stops by then, it holds little but noise


class Trial(NamedTuple):
    """A fit to the kept rows, and its negative log-likelihood in each of the others."""

    tv: float
    guide: float
    x: Array
    scores: Vector

    def beats(self, other: "Trial", margin: float = 0.0) -> bool:
        gains = other.scores - self.scores - margin
        return bool(gains.any() and gains.sum() > SIGNIFICANT * math.sqrt(len(gains)) * gains.std())


class Search:
    """Short fits, each of which starts from the best so far."""

    def __init__(self, validation: Validation) -> None:
        self.validation, scene = validation, validation.scene
        exposure = scene.penalised(validation.pilot, validation.gain, 1.0, 1.0)
        self.objective = replace(scene, exposure=exposure).objective()
        self.whole_guide: Array = self.objective.guide

    def __call__(self, guide: float | None) -> tuple[float, float]:
        """The weight, and the guide unless that is given."""
        steps, pilot = self.validation.steps, self.objective.device.put(self.validation.pilot)
        if guide is None and self.validation.in_patches:  # in which any guide does badly
            guide = USUAL_GUIDE
        likely = 2.0 ** round(math.log2(1.5 / (steps + 1) ** 1.1))
        first = self._fit(likely, USUAL_GUIDE if guide is None else guide, pilot)
        tv, best = self._best_weight(first)
        if guide is None:
            if (other := self._other_guide(best)) is not best:
                tv, best = self._best_weight(other)
            guide = round(min(best.guide + self._by_brightness(0.0, MOST_ADDED), 1.0), 1)
        return float(f"{tv:.2g}"), guide

    def _by_brightness(self, dim: float, bright: float) -> float:
        """The guide spares fine detail, which a blur hides from predictions.

        The more photons there are, the more of the picture's error is such detail.
        """
        validation = self.validation
        if not validation.scene.widths or not validation.counts.any():
            return 0.0
        photons = validation.counts.mean() / validation.gain
        return float(np.interp(math.log(photons), np.log(BRIGHT), (dim, bright)))

    def _fit(self, tv: float, guide: float, start: Array) -> Trial:
        objective, validation = self.objective, self.validation
        objective.variation = Variation(tv * validation.gain)
        objective.guide_by(guide * self.whole_guide)
        descent = ProjectedGradients(objective, start)
        for _ in range(np.clip(validation.steps, *STEPS_OF_A_TRIAL)):
            descent.step(LOOKS_OF_A_TRIAL)
        return Trial(tv, guide, descent.x, validation.scores(descent.means))

    def _best_weight(self, first: Trial) -> tuple[float, Trial]:
        """Halve or double until the score rises: a parabola's lowest point, and the best trial."""
        trials = {first.tv: first}
        while True:
            best = min(trials.values(), key=lambda trial: trial.scores.sum())
            around = [tv for tv in (2 * best.tv, best.tv / 2) if WEIGHTS[0] <= tv <= WEIGHTS[1]]
            if not (untried := [tv for tv in around if tv not in trials]):
                break
            trials[untried[0]] = self._fit(untried[0], best.guide, best.x)
        rises = [float((trials[tv].scores - best.scores).sum()) for tv in around]
        bend = sum(rises) if len(rises) == 2 else 0.0
        shift = (rises[1] - rises[0]) / (2 * bend) if bend else 0.0
        return best.tv * 2**shift, best

    def _other_guide(self, usual: Trial) -> Trial:
        """Under a blur, predictions favour a weak guide more than the picture's error does."""
        best = usual
        for guide in STRONGER_GUIDES:
            if not (trial := self._fit(best.tv, guide, best.x)).beats(best):
                break
            best = trial
        if best is not usual:
            return best
        validation = self.validation
        margin = self._by_brightness(*CLEAR_GAINS) * validation.gain * (validation.steps > STARVED)
        unguided = self._fit(usual.tv, 0.0, usual.x)
        return unguided if unguided.beats(usual, margin) else usual


class Smoothing(NamedTuple):
    """A scene under total variation."""

    exposure: Exposure
    pilot: Vector
    chosen: list[tuple[float, float]]  # the weight and guide of each picture, unless they are named
    rings: bool

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.chosen:
            tv, guide = (_span(values) for values in zip(*self.chosen, strict=True))
            each = " for each channel and time" * (len(self.chosen) > 1)
            notes.append(
                f"With no penalty named, the run chose problem.tv={tv} problem.guide={guide}, by "
                f"predicting counts that were held out{each}. A larger tv gives a smoother picture."
            )
        if self.rings:
            notes.append(
                "The picture is black in places where all the counts around are bright. Unless the "
                "scene has such details, psf is wider than the true blur, or background is too low."
            )
        return notes


def _span(values: Sequence[float]) -> str:
    return " to ".join(f"{value:g}" for value in sorted({min(values), max(values)}))


def smoothed(
    scene: Scene, sample: Scene, tv: float | None, guide: float | None, device: Device
) -> Smoothing:
    """What is not named is chosen on `sample`, which may be the scene itself.

    The fits run on `device`, and the result is on the host.
    """
    placed = scene.on(device)
    sample = placed if sample is scene else sample.on(device)
    validation, chosen = Validation.of(sample), []
    if tv is None:
        tv, guide = Search(validation)(guide)
        chosen = [(tv, guide)]
    rings = sample.undershoot(validation.pilot) > RINGING
    pilot = placed.pilot(validation.steps)
    exposure = placed.penalised(pilot, validation.gain, tv, guide or 0.0)
    return Smoothing(replace(exposure, columns=scene.exposure.columns), pilot, chosen, rings)


class Choice:
    """A smoothing that is made once, on the first device that asks for it."""

    def __init__(self, make: Callable[[Device], Smoothing]) -> None:
        self._held: Callable[[Device], Smoothing] | Smoothing = make

    def on(self, device: Device) -> Smoothing:
        if not isinstance(self._held, Smoothing):
            self._held = self._held(device)
        return self._held


def side_by_side(scene: Scene, parts: list[tuple[Any, Smoothing]]) -> Smoothing:
    """From pictures that were smoothed each by itself, with their indices in the scene."""
    differences = Differences.of(np.ones(scene.shape), scene.axes)
    scales = differences.scales.reshape(-1, *scene.shape)
    pilot, guide, weights = np.zeros((3, *scene.shape))
    for index, (exposure, own_pilot, *_) in parts:
        assert exposure.differences
        shape = pilot[index].shape
        scales[:, *index] = exposure.differences.scales.reshape(-1, *shape)
        pilot[index], weights[index] = own_pilot.reshape(shape), exposure.variation.weight
        guide[index] = 0.0 if exposure.guide is None else exposure.guide.reshape(shape)
    variation = Variation(weights.ravel())
    whole = replace(
        scene.exposure, differences=differences, variation=variation, guide=guide.ravel()
    )
    chosen = [one for _, part in parts for one in part.chosen]
    return Smoothing(whole, pilot.ravel(), chosen, any(part.rings for _, part in parts))
