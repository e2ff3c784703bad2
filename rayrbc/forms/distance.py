"""A check that a small residual does not belong to a point far from the solution.

Beside a stiff term, the residual of a soft one looks like nothing. A Newton step from `x` tells
the two apart, and then leads to a point that is far away and solves the equation better. In uneven
units the largest entry of `x` says nothing of the others, so a move also counts as far if it
changes an entry by a good share of itself, and the rows' terms with it.

Bounds or curvature may lead that step astray. But a tiny move changes the stiff terms by any
amount, as if they were constraints with multipliers. So where the probes show stiff terms, what is
left of the residual under the best such move has to be small beside the soft ones.

A few probes cannot get past many stiff terms. But those that tie unknowns to each other, as in a
network or a diffusion, cancel in the sum of the rows, which then shows the soft ones.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from rayrbc.core.arrays import Array, Device, Matrix, Vector, namespace
from rayrbc.linalg.fused import fused
from rayrbc.linalg.layout import Layout, largest_entry
from rayrbc.linalg.sharded import each, total
from rayrbc.linalg.stacks import combination, zero_stack
from rayrbc.pieces.operators.noise import FAR, ROUNDING, WIDE
from rayrbc.pieces.operators.probes import UNDEFINED, Backward, Map
from rayrbc.protocol import Judgement
from rayrbc.solvers.krylov import orthonormalised, projections

FEW_UNKNOWNS, GMRES_STEPS = 30, 5  # up to which a Newton step is exact; and its steps beyond that
NEWTON_STEPS = 10  # the later ones follow only a long first one
EXCUSED = 1e4  # the condition number by which the distance to that point is divided
AVERAGING = 100.0  # how far a row, which sums many terms, may understate the change of one entry
ONLY_ROUNDING = 10 * ROUNDING  # of a row's change under a probe
GAP = 1e5  # between two singular values, above which the larger ones belong to stiff terms
PART_OF_A_GAP = 30.0  # at least; smaller ratios are those of an ordinary ill-conditioned problem
GROWTH = 30.0  # of the step from one fit to the next, which keeps each fit near its start
MOST_COORDINATES, RANDOM_MOVES = 200, 30  # that are moved one by one; the moves among more
# A coordinate whose effect is this far from the others' is moved again, until a bound stops it.
WEAK, MOST_PROBES = 0.02, 8
LEAST = 1e-25  # of the largest coordinate: the size from which those probes reach any other
ROWS_AT_ONCE = 2**21  # so that temporaries take little memory

STIFF = (
    "The residual is small only beside some very large terms: {}. "
    "Soften the stiff terms, or write them as constraints."
)


def checked_for_distance(
    judgement: Judgement,
    x: Array,
    judge: Callable[[Array], Judgement],
    forward: Map,
    backward: Backward | None,
    layout: Layout | None = None,
    by_rows: Callable[[Array], float] | None = None,
) -> Judgement:
    """The `judge`'s finding at `x`, with a larger error if the solution seems to be far away.

    The vectors are the host's, unless they have a `layout`. `by_rows` gives a point's residuals as
    a share of their rows' terms, if the judge's error is more than that.
    """
    # A judge that finds zero to be a solution gives the size of `x`, which is a distance already.
    if not 0 < judgement.error < 1 / EXCUSED or largest_entry(x) in (0, judgement.error):
        return judgement
    near = _Neighbourhood(x, forward, backward, layout or Layout.on_host(x.size))
    error, by_rows = judgement.error, by_rows or (lambda point: judge(point).error)
    newton = partial(near.newton, error, judge, by_rows)
    checks = (
        ("a point {:.0%} away from x fits better", newton, EXCUSED),
        ("that of the others is {:.1g} of their size", near.soft_residual, 1.0),  # no distance
        ("the sum of the rows calls for a shift of x by {:.0%}", near.common_shift, EXCUSED),
    )
    for finding, check, excused in checks:
        # A function need not be defined at the points that are tried.
        with np.errstate(all="ignore"), suppress(*UNDEFINED):
            if (found := min(check(), 1.0)) > excused * judgement.error:
                advice = STIFF.format(finding.format(found))
                judgement = replace(judgement, error=found / excused, advice=advice)
                if found > EXCUSED * error:
                    return replace(judgement, notes=[*judgement.notes, advice])
    return judgement


class _Neighbourhood:
    """Differences of `G` near `x`, within the constraints. Distances are shares of `x`."""

    def __init__(self, x: Array, forward: Map, backward: Backward | None, layout: Layout) -> None:
        self.x, self.backward, self._forward, self.layout = x, backward, forward, layout
        self.seen: list[Array] = []  # the values of `G`, beginning with that at `x`

    def forward(self, point: Array) -> Array:
        self.seen.append(each(_copied, self._forward(point)))
        return self.seen[-1]

    def inside(self, point: Array) -> Array:
        return self.backward(point, 1e-100) if self.backward else point

    @cached_property
    def _first_probe(self) -> tuple[Array, Array, float]:
        """`G(x)`, each row's change under a wide move, and a step that suits the steepest terms."""
        x, at_x = self.x, self.forward(self.x)
        move = self.inside(_stretched(x, self.layout.random())) - x
        terms = abs(self.forward(x + move) - at_x)
        return at_x, terms, largest_entry(move) / largest_entry(terms) if self.backward else 0.0

    def residual(self, point: Array) -> Array:
        at_x, _, step = self._first_probe
        values = at_x if point is self.x else self.forward(point)
        if not self.backward:
            return values
        ahead = point - step * values
        return values + (ahead - self.backward(ahead, step)) / step  # exact where the map is idle

    def newton(
        self, error: float, judge: Callable[[Array], Judgement], by_rows: Callable[[Array], float]
    ) -> float:
        """The distance to a better point, or 0 if Newton's method finds none that is far away."""
        x, (_, terms, _) = self.x, self._first_probe
        other, far = x, max(FAR, EXCUSED * error)
        for _ in range(NEWTON_STEPS):
            other = self.inside(other + self._newton_step(other, terms))
            if not (distance := min(self._length(other - x, far, by_rows), 1.0)) > far:
                break
            if judge(other).error < max(error, ONLY_ROUNDING):
                return distance
        return 0.0

    def _length(self, move: Array, far: float, by_rows: Callable[[Array], float]) -> float:
        """As a share of the largest entry of `x` or, if that is not `far`, in a way free of units.

        That is the largest change of an entry as a share of itself, if some row notices it, which
        none does of an entry on its way to zero. The terms of the entries that move far cancel
        under this move, so they are looked for under one with random signs.
        """
        x = self.x
        plain = largest_entry(move) / largest_entry(x)
        if plain > far or not (own := largest_entry(_as_share(move, x))) > far:
            return plain
        probe = _far_entries_moved(x, move, far, self.layout.random())
        return min(own, AVERAGING * by_rows(self.inside(probe)))

    def _newton_step(self, x: Array, rows: Array) -> Array:
        """By flexible GMRES on differences, under moves of at most a tenth of each coordinate."""
        values = change = self.residual(x)
        size, device = self.layout.size, self.layout.device
        steps = size if size <= FEW_UNKNOWNS else GMRES_STEPS
        basis, moves, ahead = zero_stack(steps, x), zero_stack(steps, x), []
        for at in range(steps):
            direction, coordinates = orthonormalised(change, basis[:at, :], device)
            if not 0 < coordinates[-1] < np.inf:
                break
            point = self.inside(_moved(x, direction, largest_entry(direction)))
            basis[at, :], moves[at, :] = direction, point - x
            ahead.append(self.residual(point))
            if not math.isfinite(largest_entry(change := ahead[-1] - values)):
                return x * 0.0
            rows = _at_least(rows, change)
        if not (count := len(ahead)):
            return x * 0.0
        # The triangular factor has the same singular values, and is far quicker to decompose.
        triangle = np.zeros((count, count))
        for at, there in enumerate(ahead):
            found = orthonormalised(_as_share(there - values, rows), basis[:at, :], device)
            basis[at, :], triangle[at, : at + 1] = found
        left, slopes, right = np.linalg.svd(triangle)
        parts = right @ projections(_as_share(values, rows), basis[:count, :], device)[:-1]
        # Where solutions are not unique, rounding would otherwise lead to another one.
        is_real = (np.abs(parts) > ONLY_ROUNDING) & (slopes > ONLY_ROUNDING)
        return combination(-left[:, is_real] @ (parts[is_real] / slopes[is_real]), moves[:count, :])

    def common_shift(self) -> float:
        """How far all unknowns must at least move for the rows to sum to zero; 0 if that is near.

        Ties between unknowns cancel in that sum, however many they are. For a symmetric Jacobian
        this bounds the distance from below, since `|1ᵀJe| ≤ ‖J1‖₁ max|e|`.
        """
        x, size, values = self.x, largest_entry(self.x), self.residual(self.x)

        def shifted(share: float) -> Array:
            return self.residual(self.inside(x + share * size))

        excess, rounding = _sum(values), ONLY_ROUNDING * _sum(self._first_probe[1])
        if not abs(excess) > rounding:
            return 0.0
        change = shifted(WIDE) - values
        if not rounding < (effect := _sum(abs(change))) < WIDE * abs(excess) / FAR:
            return 0.0
        # Where a shift changes nothing but noise, the sum does not follow it.
        left = _sum(shifted(-WIDE * excess / _sum(change)))
        return WIDE * abs(excess) / effect if abs(left) < FAR * abs(excess) + rounding else 0.0

    def soft_residual(self) -> float:
        """How far a step that suits the soft terms moves `x`; 0 if `newton` met no stiff term."""
        layout, (values, *probed) = self.layout, self.seen[: self.layout.size + 3]
        if not _are_all_but_dependent([other - values for other in probed], layout):
            return 0.0
        from scipy.optimize import least_squares  # slow to import, and seldom needed

        x, values, backward = layout.joined(self.x), layout.joined(values), self.backward
        units, changes = self._differences(x, values)
        if not (split := _stiff_part(changes)) or _least_condition(changes) < EXCUSED:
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
        # Rounding goes by the size of `x`, however far the probes went.
        rounding = WIDE * ONLY_ROUNDING * np.abs(changes / rows[:, None]).max()
        return float(max(np.abs(fit.fun).max() / np.abs(x / units).max() - rounding, 0.0))

    def _differences(self, x: Vector, values: Vector) -> tuple[Vector, Matrix]:
        """Units of the unknowns, and a column of changes for each move of about one unit.

        Only moves of single coordinates can find units that do not depend on the user's.
        """
        layout, usual = self.layout, np.median(np.abs(x[x != 0]))

        def change_at(point: Vector) -> Vector:
            return layout.joined(self._forward(layout.split(point))) - values

        if x.size > MOST_COORDINATES:
            units, rng = WIDE * (np.abs(x) + usual), np.random.default_rng(0)
            points = (x + units * rng.uniform(-1, 1, x.size) for _ in range(RANDOM_MOVES))
            return units, np.transpose([change_at(self.inside(p)) for p in points])
        units = WIDE * np.where(x != 0, np.maximum(np.abs(x), LEAST * np.abs(x).max()), usual)
        changes, effects = np.zeros((x.size, x.size)), np.ones(x.size)
        is_due, is_cut = np.ones(x.size, bool), np.zeros(x.size, bool)
        for _ in range(MOST_PROBES):
            units = np.where(is_due, units / effects.clip(1 / GAP, GAP), units)
            for at in np.flatnonzero(is_due):
                move = units * (np.arange(x.size) == at)
                sides = self.inside(x + move), self.inside(x - move)
                point = max(sides, key=lambda side: np.abs(side - x).sum())
                changes[:, at], length = change_at(point), abs(point[at] - x[at])
                is_cut[at], units[at] = length < WIDE * units[at], length or units[at]
            # A coordinate at zero has no size of its own, so its move sets no measure for others.
            terms = np.abs(changes[:, x != 0]).max(axis=1) + WIDE * np.abs(values)
            terms = np.minimum(np.where(terms > 0, terms, np.inf), _largest_in_rows(changes))
            effects = np.abs(changes / terms[:, None]).max(axis=0)
            is_due = (effects < WEAK) & ~is_cut | (effects > 1 / WEAK)
        effects[effects == 0] = 1.0
        return units / effects, changes / effects


def _sum(vector: Array) -> float:
    return float(total(each(lambda part: float(namespace(part).sum(part)), vector)))


def _copied(vector: Array) -> Array:
    xp = namespace(vector)
    return xp.asarray(vector, dtype=xp.float64, copy=True)


@fused
def _stretched(x: Array, shares: Array) -> Array:
    return x * (1 + WIDE * shares)


@fused
def _moved(x: Array, direction: Array, largest: float) -> Array:
    return x + WIDE * abs(x) * (direction / largest)


@fused
def _far_entries_moved(x: Array, move: Array, far: float, shares: Array) -> Array:
    return namespace(x).where(abs(move) > far * abs(x), x + move * shares, x)


@fused
def _at_least(sizes: Array, change: Array) -> Array:
    return namespace(sizes).where(sizes > abs(change), sizes, abs(change))


@fused
def _as_share(values: Array, sizes: Array) -> Array:
    return values / namespace(sizes).where(sizes == 0, math.inf, sizes)


def _are_all_but_dependent(changes: list[Array], layout: Layout) -> bool:
    """As they are, or with their rows evened out. A Gram matrix has the digits to show a `GAP`."""
    sizes = {at: size for at, size in enumerate(map(largest_entry, changes)) if 0 < size < math.inf}
    if not sizes:
        return False
    grams = total(each(_grams, layout.device, max(sizes.values()), *(changes[at] for at in sizes)))
    squares = np.linalg.eigvalsh(grams)[:, -layout.size :]
    return bool(np.any(squares[:, -1] > GAP**2 * squares[:, 0]))


def _grams(device: Device, largest: float, *changes: Array) -> Matrix:
    xp, size, grams = device.xp, changes[0].shape[0], np.zeros((2, len(changes), len(changes)))
    for first in range(0, size, ROWS_AT_ONCE):
        stack = xp.stack([change[first : min(first + ROWS_AT_ONCE, size)] for change in changes])
        both = stack / largest, _as_share(stack, xp.max(abs(stack), axis=0))
        grams += [device.get(one @ one.T) for one in both]
    return grams


def _stiff_part(changes: Matrix) -> tuple[Vector, Matrix] | None:
    """The size of each row's soft terms, and the changes above the singular values' gap.

    The rows are evened out. Under a few moves, those that no stiff term reaches may then hide the
    others, so they are also tried as they are.
    """
    has_few_moves = changes.shape[1] < changes.shape[0]
    for is_evened in (True, False) if has_few_moves else (True,):
        rows = _largest_in_rows(changes) if is_evened else np.ones(len(changes))
        _, sizes, mixtures = np.linalg.svd(changes / rows[:, None], full_matrices=False)
        rounding = ONLY_ROUNDING if is_evened else ROUNDING * sizes[0]
        if count := _count_of_stiff(sizes[sizes > rounding]):
            stiff, soft = np.split(changes @ mixtures.T, [count], axis=1)
            return rows * sizes[count] if is_evened else _largest_in_rows(soft), stiff
    return None


def _count_of_stiff(sizes: Vector) -> int:
    """Of falling singular values. Terms of middling stiffness divide a gap into smaller ones."""
    ratios = sizes[:-1] / sizes[1:]
    if (gaps := np.flatnonzero(ratios > GAP)).size:
        return int(gaps[0]) + 1
    parts = np.flatnonzero(ratios > PART_OF_A_GAP)
    return int(parts[-1]) + 1 if ratios[parts].prod() > GAP else 0


def _least_condition(changes: Matrix) -> float:
    """In any units, by Bauer's theorem. A gap that units can close comes from vanishing entries."""
    with suppress(np.linalg.LinAlgError):  # unless the matrix is square and regular
        return float(abs(np.linalg.eigvals(abs(np.linalg.inv(changes)) @ abs(changes))).max())
    return math.inf


def _largest_in_rows(matrix: Matrix) -> Vector:
    """In size, or 1 where all are zero."""
    sizes = np.abs(matrix).max(axis=1, initial=0.0)
    return np.where(sizes > 0, sizes, 1.0)
