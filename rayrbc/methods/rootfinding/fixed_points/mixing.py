"""Where a map is evaluated next: at its own last image, or at a guess from its last few.

Nothing is assumed of the norm in which the map contracts, so its own steps are always taken. A
guess has to earn its place, and guesses become rare where they fail.
"""

import math

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.core.saved import keys
from rayrbc.methods.aids.anderson import MEMORY, mixture_for

WORTH_A_GUESS = 0.7  # what it must promise to bring the residual down to
TOLERATED_GROWTH = 2.0  # of the residual, at a guess that is accepted
MOST_IDLE_GUESSES = 10  # that are accepted while the residual does not halve
KEPT_SHARE = 0.01  # of an entry whose sign a guess must not change
AWAKENING, FRONT = 1e3, 1e-4  # entries of the residual that grow so much, and their share of it
MOST_TURNING = 8 * math.pi  # of the map's own steps, without a new low
BLOWN_UP = 100.0  # over the lowest residual; a step that is halved there starts from the best point


class Mixer:
    """`x` is the last point that was accepted, and `trial` the one to evaluate."""

    saved = keys(
        *("x", "image", "norm", "trial", "is_guess", "signs", "moves", "changes", "count"),
        *("highest", "lowest", "halved_at", "idle", "pause", "next_pause", "step", "turning"),
        *("best", "best_image"),
    )

    def __init__(self, x: Vector, image: Vector) -> None:
        self.x, self.image, self.norm = x, image, _norm(image - x)
        self.best, self.best_image = x, image
        self.has_halved = self.has_retreated = False  # in the last round
        self.signs = np.sign(image)  # that all images have had, or else zero
        self.moves, self.changes = np.zeros((2, MEMORY, x.size))  # of the image, of the residual
        self.highest = self.lowest = self.halved_at = self.norm
        self.count = self.idle = self.pause = 0
        self.next_pause, self.step, self.turning = 1, 1.0, 0.0
        self._choose()

    def take(self, image: Vector) -> None:
        """Take in the trial's image, and choose the next trial."""
        residual, before = image - self.trial, self.image - self.x
        self.has_halved = self.has_retreated = False
        if self.is_guess:
            weights = self._weights()
            if _norm(weights * residual) < TOLERATED_GROWTH * _norm(weights * before):
                self.idle, self.turning = self.idle + 1, 0.0
                self._accept(image, residual, before)
            else:
                self.count = 0
                self._rest(1)
        elif math.isfinite(_norm(residual)):
            self._watch_for_circles(residual, before)
            self._accept(image, residual, before)
            if self.turning >= MOST_TURNING:
                self._halve(retreats=self.norm > BLOWN_UP * self.lowest)
        else:
            self._halve(retreats=True)
        self._choose()

    def _accept(self, image: Vector, residual: Vector, before: Vector) -> None:
        slot, self.count = self.count % MEMORY, self.count + 1
        self.moves[slot], self.changes[slot] = image - self.image, residual - before
        self.signs[np.sign(image) != self.signs] = 0.0
        self.x, self.image, self.norm = self.trial, image, _norm(residual)
        if self.norm > self.highest and not self.is_guess:
            self.highest = self.halved_at = self.norm
        if self.norm < self.lowest:
            self.lowest, self.turning = self.norm, 0.0
            self.best, self.best_image = self.x, image
        if self.norm < self.halved_at / 2:
            self.halved_at, self.idle, self.next_pause = self.norm, 0, 1 + self.next_pause // 3
        if self.idle >= MOST_IDLE_GUESSES:
            self._rest(MOST_IDLE_GUESSES)
        # While news still spreads from entry to entry, the past says nothing of where it goes.
        # And entries that settle one after another promise an exact end, which a guess would spoil.
        awakened = residual[np.abs(residual) > AWAKENING * np.abs(before)]
        if max(_norm(awakened), _norm(before[residual == 0])) > FRONT * self.norm:
            self.pause = max(self.pause, 2)

    def _rest(self, least: int) -> None:
        self.pause, self.idle = max(self.next_pause, least), 0
        self.next_pause = 2 * self.pause

    def _watch_for_circles(self, residual: Vector, before: Vector) -> None:
        """A map that only rotates, or that overshoots, needs its steps averaged."""
        if lengths := _norm(residual) * self.norm:
            angle = math.acos(min(max(float(residual @ before) / lengths, -1.0), 1.0))
            self.turning += angle * (_norm(residual) > (1 - 1e-9) * self.norm)

    def _halve(self, retreats: bool) -> None:
        self.step, self.turning = self.step / 2, 0.0
        self.has_halved, self.has_retreated = True, retreats
        if retreats:
            self.x, self.image, self.count = self.best, self.best_image, 0
            self.norm = self.highest = self.halved_at = self.lowest

    def _choose(self) -> None:
        residual, self.pause = self.image - self.x, self.pause - 1
        self.trial = self.image if self.step == 1 else self.x + self.step * residual
        guess = self._guess(residual) if self.pause < 0 and self.count else None
        self.is_guess = guess is not None
        if guess is not None:
            least = KEPT_SHARE * self.image
            self.trial = np.where(self.signs * (guess - least) < 0, least, guess)

    def _guess(self, residual: Vector) -> Vector | None:
        moves, changes, weights = (
            self.moves[: self.count],
            self.changes[: self.count],
            self._weights(),
        )
        weighted, target = weights * changes, weights * residual
        mixture = mixture_for(weighted @ weighted.T, weighted @ target)
        if not _norm(target - mixture @ weighted) < WORTH_A_GUESS * _norm(target):
            return None
        guess = self.trial - mixture @ moves + (1 - self.step) * (mixture @ changes)
        # A guess against the map's own step heads for a point that repels, such as a saddle.
        return guess if (weights * (guess - self.x)) @ target > 0 else None

    def _weights(self) -> Vector:
        """Entries that keep their sign tend to change by factors, so they count by their share."""
        sizes = np.maximum(np.abs(self.x), np.abs(self.image))
        shares = np.where(self.signs, sizes / (sizes.max() or 1.0), 1.0)
        return 1 / np.maximum(shares, 1e-100)


def _norm(vector: Vector) -> float:
    return math.sqrt(vector @ vector)
