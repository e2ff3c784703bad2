"""The rounds of every block method on a `Composite` problem.

In a sweep, each worker runs many updates in a row against its own copy of `Ax`. Workers that move
at once touch different rows, so a sweep is the method's sequential recurrence. Only
`_side_by_side` is not, and a method has to ask for it.

- In deblurring, with bands at least twice as tall as the point-spread function, each worker keeps a
  band of `Ax`. It sweeps the pixels clear of the band above, exchanges halos, and sweeps the rest.
- In the first sweep, on a small working set, and without extrapolation, workers take turns and hand
  `Ax` on. They still share the products with all columns.
- Otherwise they sweep side by side, and a line search joins their moves. On two workers that takes
  up to twice as many passes.
"""

from functools import cached_property
from itertools import pairwise
from operator import getitem
from typing import Any

import numpy as np

from rayrbc.core.arrays import Array, Indices, Vector
from rayrbc.core.saved import keys
from rayrbc.core.work import rounded
from rayrbc.forms.blocks import coordinator
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State, UncheckedState
from rayrbc.forms.blocks.views import View
from rayrbc.forms.composite.by_columns import model_of_columns
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.forms.composite.shard import CompositeShard
from rayrbc.forms.composite.views import CompositeMethod, CompositeView, Focus, StrayFit
from rayrbc.linalg.data_matrix import HOST
from rayrbc.linalg.sharded import each, gather, largest, total, whole
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Shard, Solution
from rayrbc.samplings.distributions import Importance, Shuffle
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.line_search import line_search
from rayrbc.solvers.linear_model import Fit

STRETCH = 1.5  # of the best length along the sum of the workers' sweeps
TURNS = 2  # of each worker, in a sweep over a working set


class CompositeCoordinator(coordinator.BlockCoordinator):
    """It measures by the model's gaps, and runs rounds or sweeps over the blocks in focus."""

    saved = coordinator.BlockCoordinator.saved | keys("began", watch=("watch", ClaimWatch.saved))
    problem: CompositeView
    stall_advice = "The steps may be too short or too long. Try rayrbc.checks.check_method."

    def __init__(self, method: BlockMethod, problem: Composite, setup: Setup) -> None:
        super().__init__(method, setup)
        self.is_server |= not setup.device.on_host  # the model's sums have to stay on the host
        self.reviews_beside_updates = not method.batched  # whose `x` changes in place
        self.loss, self.centring = problem.centred_loss, problem.centring
        self.kernel = problem.kernel
        self.placement, self.notes = problem.placement, problem.notes
        self.height, self.coordinates = problem.columns.shape
        warm = problem.warm_start(setup.start)
        self.start = problem.centred_origin if warm is None else self.centring.inward(warm)
        self.watch, self.began = ClaimWatch(setup.tol), 0  # the round after the last review
        windows = [problem.columns.rows_of(problem.partition.span(own)) for own in setup.owned]
        is_narrow = problem.blocks == self.coordinates and isinstance(self.loss, DualLoss)
        self.overlap = _overlap_of(windows) if is_narrow and setup.mode == "sweeps" else None
        self.bands = None if self.overlap is None else [0, *(rows.stop for rows in windows)]
        self._fit: Fit | None = None  # if a review has left one, and no round has come since

    def open(self) -> tuple[Vector, State]:
        team, is_lean = self.team, isinstance(self.method, CompositeMethod)
        if team.size == 1:  # idle threads would spin, and take time from other workers
            self.loss = self.loss.on_threads(team.threads)
        self.model = model_of_columns(team.shards, self.loss, self.height, self.bands)
        self._judge = CompositeJudge(self.model, self.centring, self.setup.tol, self.placement.name)
        self.constants = np.empty(0)
        if not is_lean or self.sampler.wants_constants:
            sizes = CompositeShard.block_sizes if is_lean else CompositeShard.squared_norms
            self.constants = np.concatenate(team.ask(sizes))
        self.focus_on(Focus())
        stays = self.method.batched and self.method.replies_add_up and self.setup.mode != "sweeps"
        self.image_device = team.communicator.device if stays else HOST
        is_warm, model = "x" in self.setup.start, self.model
        first = Fit(model, model.matrix.like_x(self.start)) if is_warm else model.at_origin()
        state = UncheckedState if self.method.batched else State
        return self.start, state(image=self.image_device.put(first.z))

    def view(self, basics: coordinator.Basics) -> View:
        return CompositeView(*basics, self)

    def begin_round(self, number: int) -> None:
        super().begin_round(number)
        if number:
            self._fit = None

    def resumed(self) -> None:
        self._fit = None
        super().resumed()

    def fit(self) -> Fit:
        if not isinstance(self.method, CompositeMethod):  # which need not keep the image
            shards, message = self.team.shards, self.for_reports()
            return StrayFit(self.model, shards.reported_x(*message) if message else shards.point())
        return self._fit or self.method.answer(self.problem, self.shared)

    def move_to(self, fit: Fit) -> None:
        self.team.shards.move_to(fit.x)
        self._fit, self.shared.image = fit, self.image_device.put(fit.z)

    def as_returned(self, x: Array) -> Array:
        if not self.centring.constant:
            return x
        return self.model.matrix.like_x(self.centring.inward(self.centring.outward(whole(x))))

    def focus_on(self, focus: Focus) -> None:
        shards = self.team.shards
        self.focus = focus
        self._wanted = None if focus.chosen is None else shards.blocks_of(focus.chosen)
        vars(self).pop("_focused_rounds", None)

    @cached_property
    def _focused_rounds(self) -> Rounds:
        """The run's sampling, on the blocks in focus alone."""
        sampling, blocks = self.sampler.sampling, whole(self._wanted + self.team.shards.owned.start)
        if isinstance(sampling, Importance):
            sampling = Importance(self.sampler.marginals[blocks])
        rng = np.random.default_rng([self.sampler.seed, self.began, 1])
        drawn = sampling.draw_many(rng, len(blocks), len(blocks) * self.focus.passes)
        return Rounds.singles(blocks[drawn.blocks])

    def draw(self, iteration: int, most: int) -> Rounds:
        if self._wanted is None:
            return super().draw(iteration, most)
        return self._focused_rounds.between(iteration - self.began, iteration - self.began + most)

    def rounds_until_review(self, iteration: int) -> int:
        self.began = iteration
        return super().rounds_until_review(iteration)

    def usual_rounds_until_review(self, iteration: int) -> int:
        if self.setup.mode == "sweeps":
            return 1
        if self._wanted is None:
            return self.sampler.rounds_per_pass
        return int(total(each(len, self._wanted))) * self.focus.passes

    def work_of(self, rounds: int, updates: int) -> float:
        return updates * rounded(self.focus.density)

    def sweep(self, iteration: int) -> int:
        fit, order = self.fit(), self._orders(iteration)
        self.begin_round(self.round + 1)
        if self.overlap is not None:
            self.shared.image = self._in_bands(fit.z, order)
        elif self.focus.side_by_side and self.team.size > 1:
            self.move_to(self._side_by_side(fit, order))
        else:
            self.shared.image = self._in_turns(fit.z, order, self._turns(iteration))
        return int(total(each(len, order)))

    def _orders(self, sweep: int) -> Any:
        """Each worker's blocks in focus, counted from its first, in the order of their steps."""
        owned, sampling = self.team.shards.owned, self.sampler.sampling
        if type(sampling) in (Shuffle, LocalShuffle):  # which spares drawing all blocks
            seed = self.sampler.seed, sweep
            return each(_shuffled, owned, self._wanted, sampling, self.focus.passes, seed)
        return each(_own_share, owned, self._wanted, self.sampler.whole_pass(sweep).blocks)

    def _in_turns(self, z: Vector, order: Any, turns: list[int]) -> Vector:
        """Each worker hands `Ax` on to the next, and the last one to all."""
        shards, communicator, workers = self.team.shards, self.team.communicator, self.team.size
        pieces = each(np.array_split, order, len(turns) // workers)
        received = communicator.scatter([{0: z} if at == turns[0] else {} for at in range(workers)])
        for turn, (sender, to) in enumerate(pairwise(turns)):
            sent = each(_take_turn, shards, pieces[turn // workers], received, to)
            senders = [[sender] if at == to else [] for at in range(workers)]
            received = sent if to == sender else communicator.exchange(sent, senders)
        z = gather(each(_take_turn, shards, pieces[-1], received, 0))[turns[-1]][0]
        return z

    def _turns(self, sweep: int) -> list[int]:
        """A working set's columns are much alike, so a fixed order would take more sweeps."""
        if self._wanted is None or not sweep:
            return list(range(self.team.size))
        rng = np.random.default_rng([self.sampler.seed, sweep, 2])
        return [int(at) for _ in range(TURNS) for at in rng.permutation(self.team.size)]

    def _in_bands(self, z: Array, order: Any) -> Array:
        """All sweep what stays clear of the band above, and then the rest."""
        shards, halo = self.team.shards, self.model.matrix.halo
        assert halo
        is_near = shards.columns.packed.starts[order] < self.overlap
        for blocks in order[~is_near], order[is_near]:
            window = halo.read(z)
            z = z + halo.add(each(_swept, shards, blocks, window) - window)
        return z

    def _side_by_side(self, fit: Fit, order: Any) -> Fit:
        """The workers' sweeps descend one by one, so their average does; often their sum does."""
        shards, model, average = self.team.shards, self.model, 1 / self.team.size
        before = Fit(model, fit.x + 0.0, z=fit.z)
        each(_swept, shards, order, each(getitem, fit.z, shards.rows))
        moved = line_search(before, target := shards.point(), STRETCH, shortest=average)
        if moved is not before:
            return moved
        move = (target - before.x) * average
        return Fit(model, before.x + move, z=before.z + model.matrix @ move)

    def review(self) -> Measurement:
        return self.watch.review(
            super().review(), lambda: self.judge(self.solution().arrays).error, self.stall_advice
        )

    def measure(self) -> Measurement:
        self._measured = (fit := self.fit()).x
        return self._judge.measure(fit)

    def keep_best(self) -> None:
        """Updates beside the review may have moved on from the point that it measured."""
        self._best_x = (self._measured if self.reviews_beside_updates else self.fit().x) + 0.0

    def best_solution(self) -> Solution:
        return self._solution_at(self._best_x)

    def solution(self) -> Solution:
        return self._solution_at(self.fit().x)

    def _solution_at(self, point: Array) -> Solution:
        x = self.centring.outward(np.array(whole(point)))
        return Solution({"x": self.placement.widened(x)}, notes=list(self.notes))

    def judge(self, arrays: Arrays) -> Judgement:
        judgement = self._judge(self.placement.taken(arrays["x"]))
        if judgement.error > self.setup.tol:
            self.watch.refused(judgement.error)
        return judgement

    def rescale(self, scale: float) -> None:
        """Go on under the first penalty times `scale`."""
        assert isinstance(self.method, CompositeMethod)
        self.model.scale_penalty(scale)
        self.team.shards.take_terms(self.model.penalty.terms)
        self.watch, self._fit = ClaimWatch(self.setup.tol), None
        self.method.rescale(self.problem, self.shared)

    def vanishing_factor(self) -> float:
        """The least factor on `l1` that keeps the penalised weights at zero, where they are."""
        return float(largest(self.model.penalty.vanishing_factor(self.fit().gradient)))


def _swept(shard: CompositeShard, order: Indices, window: Vector) -> Vector:
    """Update these blocks one by one against a copy of `Ax` on its rows, and return that."""
    private: Any = UncheckedState(image=shard.device.put(window.copy()))
    method, own = shard.method, shard.own
    if not method.kernel(shard.whole_batch(0), own, None, private, Rounds.singles(order)):
        for number in order[:, None] + shard.owned.start:
            private.image += method.update(shard.batch(number, 0), own, private.image)
    return shard.device.get(private.image)


def _take_turn(
    shard: CompositeShard, order: Indices, received: dict[int, Array], to: int
) -> dict[int, Vector]:
    """Only the worker that has received `Ax` has anything to do, or to send."""
    if not received:
        return {}
    [z] = received.values()
    z = z.copy() if isinstance(z, np.ndarray) else shard.device.get(z)
    z[shard.rows] = _swept(shard, order, z[shard.rows])
    return {to: z}


def _shuffled(
    owned: range, wanted: Indices | None, shuffle: Shuffle, passes: int, seed: tuple[int, int]
) -> Indices:
    if not (count := len(owned if wanted is None else wanted)):
        return np.empty(0, np.int64)
    rng = np.random.default_rng([*seed, owned.start])
    order = shuffle.draw_many(rng, count, passes * count).blocks
    return order if wanted is None else wanted[order]


def _own_share(owned: range, wanted: Indices | None, drawn: Indices) -> Indices:
    own = drawn[(owned.start <= drawn) & (drawn < owned.stop)] - owned.start
    return own if wanted is None else own[np.isin(own, wanted)]


def _overlap_of(windows: list[slice]) -> int | None:
    """The most rows that two neighbours share, if those lie far enough apart for bands."""
    if len(windows) == 1 or windows[0].stop is None:
        return None
    overlap = max(upper.stop - lower.start for upper, lower in pairwise(windows))
    least = min(lower.start - upper.start for upper, lower in pairwise(windows))
    return overlap if 2 * overlap <= least else None


def split(method: BlockMethod, problem: Composite, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    problem.check_smooth(method.name)
    seed = setup.sampler.seed
    shards: list[Shard] = [
        CompositeShard(method._copied(), problem, own, seed) for own in setup.owned
    ]
    return CompositeCoordinator(method._copied(), problem, setup), shards
