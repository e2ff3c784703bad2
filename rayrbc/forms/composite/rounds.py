"""The coordinator of every block method on a `Composite` problem."""

from functools import cached_property

import numpy as np

from rayrbc.core.arrays import Array, Vector
from rayrbc.core.saved import keys
from rayrbc.forms.blocks import coordinator
from rayrbc.forms.blocks.method import BlockMethod
from rayrbc.forms.blocks.state import State, UncheckedState
from rayrbc.forms.blocks.views import View
from rayrbc.forms.composite import sweeps
from rayrbc.forms.composite.by_columns import model_of_columns
from rayrbc.forms.composite.claims import ClaimWatch
from rayrbc.forms.composite.form import Composite
from rayrbc.forms.composite.judge import CompositeJudge
from rayrbc.forms.composite.shard import CompositeShard
from rayrbc.forms.composite.views import (
    CompositeMethod,
    CompositeView,
    Focus,
    StrayFit,
)
from rayrbc.linalg.data_matrix import HOST
from rayrbc.linalg.sharded import each, largest, total, whole
from rayrbc.pieces.losses import DualLoss
from rayrbc.protocol import Arrays, Coordinator, Judgement, Measurement, Setup, Shard, Solution
from rayrbc.samplings.distributions import Importance
from rayrbc.samplings.rounds import Rounds
from rayrbc.solvers.linear_model import Fit


class CompositeCoordinator(coordinator.BlockCoordinator):
    """It measures by the model's gaps, and runs rounds or sweeps over the blocks in focus."""

    saved = coordinator.BlockCoordinator.saved | keys("began", watch=("watch", ClaimWatch.saved))
    problem: CompositeView
    reviews_beside_updates = False
    stall_advice = "The steps may be too short or too long. Try rayrbc.checks.check_method."

    def __init__(self, method: BlockMethod, problem: Composite, setup: Setup) -> None:
        super().__init__(method, setup)
        self.is_server |= not setup.device.on_host  # the model's sums have to stay on the host
        self.loss, self.centring = problem.centred_loss, problem.centring
        self.kernel = problem.kernel
        self.placement, self.notes = problem.placement, problem.notes
        self.height, self.coordinates = problem.columns.shape
        warm = problem.warm_start(setup.start)
        self.start = problem.centred_origin if warm is None else self.centring.inward(warm)
        self.watch, self.began = ClaimWatch(setup.tol), 0  # the round after the last review
        windows = [problem.columns.rows_of(problem.partition.span(own)) for own in setup.owned]
        is_narrow = problem.blocks == self.coordinates and isinstance(self.loss, DualLoss)
        self.overlap = sweeps.overlap_of(windows) if is_narrow and setup.mode == "sweeps" else None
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
            return StrayFit(self.model, self.team.shards.point())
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

    def usual_rounds_until_review(self, iteration: int) -> int:
        self.began = iteration
        if self.setup.mode == "sweeps":
            return 1
        if self._wanted is None:
            return self.sampler.rounds_per_pass
        return int(total(each(len, self._wanted))) * self.focus.passes

    def sweep(self, iteration: int) -> int:
        team, fit = self.team, self.fit()
        order = sweeps.orders(team.shards, self.sampler, iteration, self._wanted, self.focus.passes)
        if self.overlap is not None:
            self.shared.image = sweeps.in_bands(team.shards, fit, order, self.overlap)
        elif self.focus.side_by_side and team.size > 1:
            self.move_to(sweeps.side_by_side(team, fit, order))
        else:
            self.shared.image = sweeps.in_turns(team, fit, order)
        self.begin_round(self.round + 1)
        return int(total(each(len, order)))

    def review(self) -> Measurement:
        return self.watch.review(
            super().review(), lambda: self.judge(self.solution().arrays).error, self.stall_advice
        )

    def measure(self) -> Measurement:
        return self._judge.measure(self.fit())

    def keep_best(self) -> None:
        self._best = self.solution()

    def solution(self) -> Solution:
        x = self.centring.outward(np.array(whole(self.fit().x)))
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


def split(method: BlockMethod, problem: Composite, setup: Setup) -> tuple[Coordinator, list[Shard]]:
    seed = setup.sampler.seed
    shards: list[Shard] = [
        CompositeShard(method._copied(), problem, own, seed) for own in setup.owned
    ]
    return CompositeCoordinator(method._copied(), problem, setup), shards
