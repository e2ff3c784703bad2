"""Anderson's method for `x = T(x)`, with a safeguard. The vectors are whole.

A map may contract in any norm, and its way may lead through far larger residuals than the first.
So at first it is *trusted*: its own steps are always taken, and a guess must lie ahead of them.
If they overflow, circle or make no headway, the run turns *cautious*: from the best point, it
guesses in any direction, and fits the length of its steps to what they do to the residual. Neither
way can tell a lost cause from a long way round, so they take turns, which double.
"""

import math
from collections.abc import Callable

from rayrbc.core.arrays import Array, Device, namespace
from rayrbc.core.saved import keys
from rayrbc.solvers.anderson import AndersonHistory
from rayrbc.solvers.stalls import StallWatch

TOLERATED_GROWTH = 2.0  # of the residual, at any point but a trusted map's own step
FLAT = 0.1  # a cautious step that changes the residual by less than this share is too short
WORTH_A_GUESS = 0.7  # what it must promise to bring a trusted map's residual down to
MOST_IDLE_GUESSES = 10  # that are accepted while the residual does not halve
CAUTIOUS_PAUSE = 2  # plain steps between two guesses, which make the history richer
KEPT_SHARE = 0.01  # of an entry whose sign a guess must not change
FRONT = 1e-4  # the share of the residual in entries that start or stop moving
MOST_TURNING = 8 * math.pi  # of the residual under the map's own steps, without a new low
FIRST_TURN = 500  # steps without a tenfold gain; the cautious way gets half as many


class Evaluation:
    """A point, and the map's value there."""

    saved = keys("x", "value", "residual", "norm")

    def __init__(self, x: Array, value: Array) -> None:
        self.x, self.value, self.residual = x, value, value - x
        self.norm = _norm(self.residual)

    def damped(self, damping: float) -> Array:
        """The next plain iterate. A full step keeps the digits of entries that shrink."""
        return self.value if damping == 1 else self.x + self.residual * damping


class SafeguardedAnderson:
    """A step is one call of `evaluate(x, is_own_step)`, which is NaN outside the map's domain."""

    saved = keys(
        *("is_trusted", "damping", "own_damping", "signs", "turning", "has_overshot"),
        *("pause", "next_pause", "idle_guesses", "halved_at"),
        point=("point", Evaluation.saved),
        best=("best", Evaluation.saved),
        parked=("parked", Evaluation.saved),
        history=("history", AndersonHistory.saved),
        turn=("turn", StallWatch.saved | keys("least")),
    )

    point: Evaluation  # the last that was accepted
    is_trusted: bool
    damping: float  # the multiple of the map's step that a plain step takes
    turn: StallWatch
    turning: float
    has_overshot: bool  # whether a step of this turn has doubled the residual
    pause: int  # plain steps before the next guess
    next_pause: int
    idle_guesses: int
    halved_at: float  # the residual when it last halved

    def __init__(
        self, evaluate: Callable[[Array, bool], Array], x: Array, value: Array, device: Device
    ) -> None:
        self.evaluate, self.xp, self.history = evaluate, namespace(x), AndersonHistory(x, device)
        self.best, self.parked = Evaluation(x, value), Evaluation(x, value)
        self.signs = self.xp.sign(value)  # that all values of the map have had, or else zero
        self.own_damping = 1.0  # of the trusted steps, which is halved whenever they fail
        self._begin_turn(Evaluation(x, value), True, FIRST_TURN)

    def step(self) -> None:
        self.pause -= 1
        if self.pause >= 0 or not self.history.count or not self._try_a_guess():
            self._plain_step()
        if self.turning > MOST_TURNING:
            self.own_damping, self.parked = self.own_damping / 2, self.best
            self._begin_turn(self.best, False, self.turn.least // 2)
        elif self.turn.is_stalled(self.point.norm):
            if self.is_trusted:
                self.parked = self.point
                self._begin_turn(self.best, False, self.turn.least // 2)
            else:
                self._begin_turn(self.parked, True, self.turn.least * 4)

    def _plain_step(self) -> None:
        old, x = self.point, self.point.damped(self.damping)
        new = Evaluation(x, self.evaluate(x, self.is_trusted))
        if not self.is_trusted and not new.norm < TOLERATED_GROWTH * old.norm:
            self.has_overshot = True
            self._change_damping(0.5)
        elif not math.isfinite(new.norm):
            self.turning = math.inf
        else:
            self._accept(new)
            if self.is_trusted:
                self._watch_own_step(old, new)
            elif _norm(new.residual - old.residual) < FLAT * old.norm:
                self._change_damping(2.0)
            elif self.damping > self.own_damping and float(new.residual @ old.residual) < 0:
                self._change_damping(0.5)  # it has been lengthened until it overshoots

    def _change_damping(self, factor: float) -> None:
        """The history goes too. From flat ground, a guess would leap far beyond the fixed point."""
        self.damping *= factor
        self.history.forget()

    def _watch_own_step(self, old: Evaluation, new: Evaluation) -> None:
        # While entries start or stop moving, as in a maze, the past does not tell what comes next.
        is_front = (new.residual == 0) != (old.residual == 0)
        if _norm(self.xp.where(is_front, new.residual - old.residual, 0.0)) > FRONT * new.norm:
            self.pause = max(self.pause, 2)
        # Nor is a step in other entries than the last a turn.
        if new.norm > (1 - 1e-9) * old.norm and (overlap := float(new.residual @ old.residual)):
            self.turning += math.acos(min(max(overlap / new.norm / old.norm, -1.0), 1.0))

    def _try_a_guess(self) -> bool:
        """Say whether one was worth the evaluation."""
        point, weights = self.point, self._weights()
        weighted = point.residual * weights
        shares, promised = self.history.mixture(point.residual, weights * weights)
        guess, size = self.history.extrapolated(point.damped(self.damping), shares), _norm(weighted)
        if self.is_trusted:
            # A guess against the map's own step heads for a point that repels, such as a saddle.
            if not (promised < WORTH_A_GUESS * size and (guess - point.x) * weights @ weighted > 0):
                return False
            least = point.value * KEPT_SHARE
            guess = self.xp.where(self.signs * (guess - least) < 0, least, guess)
        new = Evaluation(guess, self.evaluate(guess, False))
        if is_accepted := _norm(new.residual * weights) < TOLERATED_GROWTH * size:
            self.idle_guesses, self.turning = self.idle_guesses + 1, 0.0
            self._accept(new)
        else:
            self.history.forget()
        if not self.is_trusted:
            self.pause = CAUTIOUS_PAUSE
        elif not is_accepted or self.idle_guesses >= MOST_IDLE_GUESSES:  # guesses become rare
            self.pause = max(self.next_pause, MOST_IDLE_GUESSES * is_accepted)
            self.next_pause, self.idle_guesses = 2 * self.pause, 0
        return True

    def _accept(self, new: Evaluation) -> None:
        old, self.point, damping = self.point, new, self.damping
        move = new.damped(damping) - old.damped(damping)
        self.history.remember(move, new.residual - old.residual)
        self.signs = self.xp.where(self.xp.sign(new.value) == self.signs, self.signs, 0.0)
        if new.norm < self.best.norm:
            self.best, self.turning = new, 0.0
        if new.norm < self.halved_at / 2:
            self.halved_at, self.idle_guesses = new.norm, 0
            self.next_pause = 1 + self.next_pause // 3

    def _weights(self) -> Array:
        """Entries that keep their sign tend to change by factors, so they count by their share."""
        if not self.is_trusted:
            return 1.0
        sizes = self.xp.maximum(abs(self.point.x), abs(self.point.value))
        shares = sizes / (float(self.xp.max(sizes)) or 1.0)
        return self.xp.where(self.signs == 0, 1.0, 1 / (shares + 1e-100))

    def _begin_turn(self, point: Evaluation, is_trusted: bool, length: int) -> None:
        self.point, self.is_trusted, self.damping = point, is_trusted, self.own_damping
        self.turn = StallWatch(length, ratio=0.0, gain=0.1, lowest=point.norm)
        self.pause, self.next_pause, self.idle_guesses = 0, 1, 0
        self.turning, self.halved_at, self.has_overshot = 0.0, point.norm, False
        self.history.forget()


def _norm(vector: Array) -> float:
    return math.sqrt(float(vector @ vector))
