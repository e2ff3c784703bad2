"""The judge of clients that can only be evaluated.

Each entry of the residual is compared with how much that entry changes when every coordinate of
`x` moves by its own size. So the error is the relative move of `x` that would explain the residual.
A point far out along a direction in which nothing changes would pass that test at any residual, so
the error grows as the change along `x` itself vanishes. Noise counts as residual, and as no change.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rayrbc.core.arrays import Vector
from rayrbc.forms.distance import checked_for_distance
from rayrbc.forms.federated.calls import ClientCalls
from rayrbc.forms.federated.clients import ClientGroup
from rayrbc.forms.federated.federation import Federation, proximal
from rayrbc.pieces.operators.noise import (
    FAR,
    FIRST_SHARES,
    NOTICEABLE,
    ROUNDING,
    Noise,
    NoiseSearch,
    least_seen,
    secants_through,
    spread_of,
)
from rayrbc.pieces.prox import Product, Prox, Zero, step_for
from rayrbc.protocol import Judgement

PROBES = 4
REACH = 1e-4  # of a probe, relative to each coordinate
LEAST_SIZE = 1e-12  # of a coordinate, relative to the largest
SMALL, UNSETTLED = 1e-6, 1e-3  # the size and the own error of a coordinate that may stand for zero
USUAL_RADIAL = 0.25  # the change along `x`, relative to that along a probe
LEAST_CHANGE = 1e-6  # of an entry that has no slope, relative to itself


class Findings(NamedTuple):
    residual: Vector
    errors: Vector  # of each entry
    radial: float  # from 1 down to 0, where scaling `x` changes nothing
    noise: Noise
    terms: Vector  # that the noise is measured by

    @property
    def error(self) -> float:
        plain = math.sqrt(np.mean(self.errors**2))
        error = max(plain, (plain - 4 * ROUNDING) / max(self.radial, LEAST_SIZE))
        return error if math.isfinite(error) else math.inf


class OperatorJudge:
    def __init__(self, federation: Federation, calls: ClientCalls) -> None:
        self.federation, self.calls, self._noise = federation, calls, NoiseSearch()

    def is_noisy_at(self, x: Vector, tol: float) -> bool:
        """Whether noise alone takes up most of the tolerance."""
        *_, noise, terms = self.findings(x)
        return bool(np.any(noise.sizes > max(tol / 2, NOTICEABLE) * terms))

    def __call__(self, x: Vector) -> Judgement:
        backward = None if isinstance(self.federation.prox, Zero) else self._backward
        return checked_for_distance(self._nearby(x), x, self._nearby, self._value, backward)

    def _backward(self, x: Vector, step: float | Vector) -> Vector:
        return self.federation.proximal(x, step_for(self.federation.prox, step))

    def _value(self, x: Vector) -> Vector:
        return np.asarray(self.federation.pooled(self.calls.ask(ClientGroup.probes, x[None]))[0])

    def _nearby(self, x: Vector) -> Judgement:
        found, largest = self.findings(x), np.abs(x).max()
        error, residual = found.error, np.abs(found.residual)
        # A coordinate whose solution is zero is approached, but never to a relative accuracy.
        unsettled = found.errors * (np.abs(x) + LEAST_SIZE * largest) > UNSETTLED * np.abs(x)
        vanishing = (x != 0) & (np.abs(x) < SMALL * largest) & unsettled
        if vanishing.any():
            without = self.findings(np.where(vanishing, 1e-30 * x, x))
            error = min(error, max(without.error, np.abs(x[vanishing]).max() / largest))
        if 0 < error < math.inf and not largest:  # no relative move leads away from zero
            error = 1.0
        figures: dict[str, float | str | bool] = {
            "largest_residual": float(residual.max()),
            "largest_residual_at": f"x[{residual.argmax()}]",
        }
        figures = figures if np.isfinite(residual).all() else {}
        notes, advice = found.noise.note(found.terms), found.noise.advice(found.terms)
        return Judgement(float(error), figures, notes=notes, advice=advice)

    def findings(self, x: Vector) -> Findings:
        floor = LEAST_SIZE * np.abs(x).max() or 1.0
        sizes, scaled = np.abs(x) + floor, self.federation.proximal(x + REACH * x)
        if not (may_grow := np.array_equal(scaled, x + REACH * x)):
            scaled = self.federation.proximal(x - REACH * x)
        moves = list(self._moves(x, floor))
        probes = [self.federation.proximal(x + REACH * move) for move in moves]
        rows = self.calls.ask(ClientGroup.values, np.array([x, scaled, *probes]))
        value, along, *moved = self.federation.pooled(rows)
        if not np.isfinite(value).all():
            return Findings(value, np.full(len(x), np.inf), 1.0, Noise(0 * sizes), sizes)
        secants = np.nan_to_num(np.abs(moved - value), nan=0.0, posinf=0.0) / REACH
        rounding = ROUNDING * self.federation.pooled(np.abs(rows[:, 0]))
        noise, changes = self._without_noise(x, moves[::2], value, secants, rounding)
        terms = changes + noise.sizes
        changes = np.maximum(changes, least := LEAST_CHANGE * (np.abs(value) + noise.sizes))

        # The noise's signs vary, since a map may ignore a common one.
        shift = noise.sizes * np.resize([1, -1], len(x))
        shifts = [0.0, shift, -shift] if shift.any() else [0.0]
        found = [self._errors(x, value + way, sizes, changes, rounding) for way in shifts]
        residual, _, scales = found[0]
        errors, radial = np.max([errors for _, errors, _ in found], axis=0), 1.0
        length = REACH if may_grow else np.abs(scaled - x).max() / sizes.max()
        if np.isfinite(along).all() and length > FAR * REACH:
            if not may_grow:  # against a constraint a solution needs no slope
                scales = secants.max(axis=0) * (changes > 2 * least)
            shares = np.abs(along - value) / length / np.where(scales > 0, scales, np.inf)
            shares = np.where(may_grow | (scales > 0), shares, 1.0)
            radial = min(math.sqrt(np.mean(shares**2)) / USUAL_RADIAL, 1.0)
        return Findings(residual, errors, radial, noise, terms)

    def _without_noise(
        self, x: Vector, lines: list[Vector], value: Vector, secants: Vector, rounding: Vector
    ) -> tuple[Noise, Vector]:
        """The noise on the first line of probes, and the largest changes that are not due to it."""

        def changes_at(shares: Sequence[float], line: Vector = lines[0]) -> Vector:
            points = np.array([self.federation.proximal(x + share * line) for share in shares])
            return self.federation.pooled(self.calls.ask(ClientGroup.probes, points)) - value

        def change_at(share: float) -> Vector:
            return changes_at([share])[0]

        first = changes_at(FIRST_SHARES)
        noise = self._noise.along(change_at, value, first, rounding) or Noise(np.zeros_like(x))
        # Slopes count only as far as they last under longer moves, which a rare spike does not.
        far = [first[2:], *(changes_at([FAR, -FAR], line) for line in lines[1:])]
        near = secants.reshape(len(lines), 2, -1).max(axis=1)
        lasting = np.array([least_seen(np.abs(pair)) / FAR for pair in far])
        changes = np.where(lasting > 0, np.minimum(near, lasting), near).max(axis=0)
        through = secants_through(noise.sizes, lasting[0], change_at)
        return noise, np.where(noise.sizes > REACH * through, through, changes)

    def _errors(
        self, x: Vector, value: Vector, sizes: Vector, changes: Vector, rounding: Vector
    ) -> tuple[Vector, Vector, Vector]:
        """The residual, its errors, and the changes that they are relative to."""
        residual, scales, excused = np.empty((3, len(x)))
        for prox, part in _parts(self.federation.prox, slice(0, len(x))):
            own = (vector[part] for vector in (x, value, sizes, changes, rounding))
            residual[part], scales[part], excused[part] = _balanced(prox, *own)
        excess = np.maximum(np.abs(residual) - excused, 0.0)
        return residual, np.divide(excess, scales, out=np.zeros_like(x), where=excess != 0), scales

    def _moves(self, x: Vector, floor: float) -> Iterator[Vector]:
        """Opposite pairs. No coordinate changes its sign."""
        rng = np.random.default_rng(0)
        for _ in range(PROBES // 2):
            shares = rng.choice([-1.0, 1.0], len(x)) * rng.uniform(1.0, 2.0, len(x))
            for share in (shares, -shares):
                yield share * x + np.copysign(np.abs(share) * floor, x)


def _parts(prox: Prox, rows: slice) -> Iterator[tuple[Prox, slice]]:
    """The maps of a product, each of which may have units of its own."""
    if not isinstance(prox, Product):
        yield prox, rows
        return
    for i, own in enumerate(prox.maps):
        inside = prox.partition[i]
        yield from _parts(own, slice(rows.start + inside.start, rows.start + inside.stop))


def _balanced(
    prox: Prox, x: Vector, value: Vector, sizes: Vector, changes: Vector, rounding: Vector
) -> tuple[Vector, Vector, Vector]:
    """What the map leaves of the value, with the changes and the rounding to measure that by."""
    separable = prox.coordinatewise(len(x)) is not None
    step: Any
    if separable:
        step = sizes / np.where(changes > 0, changes, changes.max() or 1.0)
    else:
        step = np.linalg.norm(sizes) / (np.linalg.norm(changes) or 1.0)
    forward = x - step * value
    push = (forward - proximal(prox, forward, step)) / step  # exactly 0 where the map is idle
    rounding = rounding + ROUNDING * np.abs(forward) / step * (push != 0)
    if separable:
        return value + push, sizes / step, rounding
    # Such a map spreads the error of one entry over all those that it moves.
    moved = push != 0
    changes = np.maximum(changes, moved * math.sqrt(np.mean(changes**2)))
    noise = spread_of(lambda point: proximal(prox, point, step), forward, 1.0)[0] / step
    residual = value + push + np.copysign(noise, value + push)
    return residual, changes, np.maximum(rounding, moved * rounding.max())
