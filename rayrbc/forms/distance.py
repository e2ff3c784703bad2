"""A check that a small residual does not belong to a point far from the solution.

Beside a stiff term, the residual of a soft one looks like nothing. A Newton step from `x` tells
the two apart, and then leads to a point that is far away and solves the equation better.

Bounds or curvature may lead that step astray. But a tiny move changes the stiff terms by any
amount, as if they were constraints with multipliers. So where the probes show stiff terms, what is
left of the residual under the best such move has to be small beside the soft ones.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg

from rayrbc.core.arrays import Device, Matrix, Vector
from rayrbc.pieces.operators.noise import FAR, ROUNDING, WIDE
from rayrbc.pieces.operators.probes import UNDEFINED, Backward, Map
from rayrbc.protocol import Judgement
from rayrbc.solvers.krylov import orthonormalised

FEW_UNKNOWNS, GMRES_STEPS = 30, 5  # up to which a Newton step is exact; and its steps beyond that
NEWTON_STEPS = 10  # the later ones follow only a long first one
EXCUSED = 1e4  # the condition number by which the distance to that point is divided
ONLY_ROUNDING = 10 * ROUNDING  # of a row's change under a probe
GAP = 1e5  # between two singular values, above which the larger ones belong to stiff terms
GROWTH = 30.0  # of the step from one fit to the next, which keeps each fit near its start
MOST_COORDINATES, RANDOM_MOVES = 200, 30  # that are moved one by one; the moves among more
# A coordinate whose effect is below this share of the others' is moved again, and further.
WEAK, MOST_PROBES = 0.02, 4

STIFF = (
    "The residual is small only beside some very large terms: {}. "
    "Soften the stiff terms, or write them as constraints."
)


def checked_for_distance(
    judgement: Judgement,
    x: Vector,
    judge: Callable[[Vector], Judgement],
    forward: Map,
    backward: Backward | None,
) -> Judgement:
    """The `judge`'s finding at `x`, with a larger error if the solution seems to be far away."""
    if not (0 < judgement.error < 1 / EXCUSED and x.any()):
        return judgement
    near = _Neighbourhood(x, forward, backward)
    checks = {
        "a point {:.0%} away from x fits better": lambda: near.newton(judgement.error, judge),
        "that of the others is {:.1g} of their size": near.soft_residual,
    }
    for finding, check in checks.items():
        # A function need not be defined at the points that are tried.
        with np.errstate(all="ignore"), suppress(*UNDEFINED):
            if (distance := min(check(), 1.0)) > EXCUSED * judgement.error:
                notes = [*judgement.notes, advice := STIFF.format(finding.format(distance))]
                return replace(judgement, error=distance / EXCUSED, notes=notes, advice=advice)
    return judgement


class _Neighbourhood:
    """Differences of `G` near `x`, within the constraints. Distances are shares of `x`."""

    def __init__(self, x: Vector, forward: Map, backward: Backward | None) -> None:
        self.x, self.backward, self._forward = x, backward, forward
        self.seen: list[Vector] = []  # the values of `G`, beginning with that at `x`

    def forward(self, point: Vector) -> Vector:
        self.seen.append(np.array(self._forward(point)))
        return self.seen[-1]

    def inside(self, point: Vector) -> Vector:
        return self.backward(point, 1e-100) if self.backward else point

    def newton(self, error: float, judge: Callable[[Vector], Judgement]) -> float:
        """The distance to a better point, or 0 if Newton's method finds none that is far away."""
        x, backward, at_x = self.x, self.backward, self.forward(self.x)
        move = self.inside(x * (1 + WIDE * np.random.default_rng(0).uniform(-1, 1, x.size))) - x
        terms = np.abs(self.forward(x + move) - at_x)

        def residual(point: Vector) -> Vector:
            values = at_x if point is x else self.forward(point)
            if not backward:
                return values
            step = float(np.abs(move).max()) / float(terms.max())  # suits the steepest terms
            ahead = point - step * values
            return values + (ahead - backward(ahead, step)) / step  # exact where the map is idle

        other = x
        for _ in range(NEWTON_STEPS):
            other = self.inside(other + self._newton_step(residual, other, terms))
            distance = min(float(np.abs(other - x).max() / np.abs(x).max()), 1.0)
            if not distance > max(FAR, EXCUSED * error):
                break
            if judge(other).error < max(error, ONLY_ROUNDING):
                return distance
        return 0.0

    def _newton_step(self, residual: Map, x: Vector, terms: Vector) -> Vector:
        """By flexible GMRES on differences, under moves of at most a tenth of each coordinate."""
        values = change = residual(x)
        steps, count = x.size if x.size <= FEW_UNKNOWNS else GMRES_STEPS, 0
        basis, moves, changes = np.empty((3, steps + 1, x.size))
        room, rows = WIDE * np.abs(x), terms.copy()
        while count < steps:
            basis[count], coordinates = orthonormalised(change, basis[:count], Device())
            if not 0 < coordinates[-1] < np.inf:
                break
            point = self.inside(x + room * (basis[count] / np.abs(basis[count]).max()))
            np.subtract(point, x, out=moves[count])
            change = np.subtract(residual(point), values, out=changes[count])
            np.fmax(rows, np.abs(change), out=rows)
            count += 1
        if not (count and np.isfinite(changes[:count]).all()):
            return 0 * x
        rows[rows == 0], changes[count] = np.inf, values
        system = np.divide(changes[: count + 1], rows, out=changes[: count + 1]).T
        # The triangular factor has the same singular values, and is far quicker to decompose.
        triangle = scipy.linalg.qr(system, overwrite_a=True, mode="raw", check_finite=False)[1]
        left, slopes, right = np.linalg.svd(triangle[:, :-1].T, full_matrices=False)
        parts = right @ triangle[:, -1]
        # Where solutions are not unique, rounding would otherwise lead to another one.
        is_real = (np.abs(parts) > ONLY_ROUNDING) & (slopes > ONLY_ROUNDING)
        return np.asarray(-left[:, is_real] @ (parts[is_real] / slopes[is_real]) @ moves[:count])

    def soft_residual(self) -> float:
        """How far a step that suits the soft terms moves `x`; 0 if `newton` met no stiff term."""
        x, backward, (values, *probed) = self.x, self.backward, self.seen[: self.x.size + 3]
        if not _are_all_but_dependent(np.transpose(probed) - values[:, None]):
            return 0.0
        from scipy.optimize import least_squares  # slow to import, and seldom needed

        units, changes = self._differences(values)
        if not (split := _stiff_part(changes)):
            return 0.0
        rows, stiff = split
        directions, slopes, _ = np.linalg.svd(stiff / rows[:, None], full_matrices=False)

        def moves(multipliers: Vector, slope: float) -> Vector:
            """That of a forward-backward step that suits this slope, and then the tiny one."""
            move = values / rows / slope + directions @ multipliers
            if backward:
                move = (x - backward(x - units * move, units / rows / slope)) / units
            return np.append(move, slope * multipliers / slopes)

        pull = np.zeros(slopes.size)
        for slope in np.geomspace(slopes[0], 1.0, 1 + round(np.emath.logn(GROWTH, slopes[0]))):
            fit = least_squares(moves, pull / slope, method="lm", args=(slope,))
            pull = slope * fit.x
        rounding = ONLY_ROUNDING * np.abs(changes / rows[:, None]).max()
        return float(max(np.abs(fit.fun).max() - rounding, 0.0) / np.abs(x / units).max())

    def _differences(self, values: Vector) -> tuple[Vector, Matrix]:
        """Units of the unknowns, and a column of changes for each move of about one unit.

        Only moves of single coordinates can find units that do not depend on the user's.
        """
        x, usual = self.x, np.median(np.abs(self.x[self.x != 0]))
        if x.size > MOST_COORDINATES:
            units, rng = WIDE * (np.abs(x) + usual), np.random.default_rng(0)
            points = (x + units * rng.uniform(-1, 1, x.size) for _ in range(RANDOM_MOVES))
            return units, np.transpose([self._forward(self.inside(p)) - values for p in points])
        units, effects = WIDE * np.where(x != 0, np.abs(x), usual), np.ones(x.size)
        changes, is_due = np.zeros((x.size, x.size)), np.ones(x.size, bool)
        for _ in range(MOST_PROBES):
            units = np.where(is_due, units / np.maximum(effects, 1 / GAP), units)
            for at in np.flatnonzero(is_due):
                move = units * (np.arange(x.size) == at)
                sides = self.inside(x + move), self.inside(x - move)
                point = max(sides, key=lambda side: np.abs(side - x).sum())
                changes[:, at] = self._forward(point) - values
            effects = np.abs(changes / _largest_in_rows(changes)[:, None]).max(axis=0)
            is_due = effects < WEAK
        effects[effects == 0] = 1.0
        return units / effects, changes / effects


def _are_all_but_dependent(changes: Matrix) -> bool:
    changes = changes[:, changes.any(axis=0) & np.isfinite(changes).all(axis=0)]
    both = changes, changes / _largest_in_rows(changes)[:, None]
    return bool(changes.size and max(map(np.linalg.cond, both)) > GAP)


def _stiff_part(changes: Matrix) -> tuple[Vector, Matrix] | None:
    """The size of each row's soft terms, and the changes above the singular values' first gap.

    The rows are evened out. Under a few moves, those that no stiff term reaches may then hide the
    others, so they are also tried as they are.
    """
    has_few_moves = changes.shape[1] < changes.shape[0]
    for is_evened in (True, False) if has_few_moves else (True,):
        rows = _largest_in_rows(changes) if is_evened else np.ones(len(changes))
        _, sizes, mixtures = np.linalg.svd(changes / rows[:, None], full_matrices=False)
        rounding = ONLY_ROUNDING if is_evened else ROUNDING * sizes[0]
        if (gaps := np.flatnonzero((sizes[:-1] > GAP * sizes[1:]) & (sizes[1:] > rounding))).size:
            stiff, soft = np.split(changes @ mixtures.T, [count := gaps[0] + 1], axis=1)
            return rows * sizes[count] if is_evened else _largest_in_rows(soft), stiff
    return None


def _largest_in_rows(matrix: Matrix) -> Vector:
    """In size, or 1 where all are zero."""
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)
