"""A round of RBCD in which every shard makes many updates."""

from dataclasses import dataclass

from rayrbc.core.arrays import Indices
from rayrbc.methods.aids.line_search import LineSearch
from rayrbc.methods.aids.working_set import WorkingSet
from rayrbc.methods.bregman.bands import BandedImage
from rayrbc.methods.bregman.descent_shard import DescentShard, Plan
from rayrbc.methods.bregman.image import Image
from rayrbc.protocol import Team
from rayrbc.samplings.distributions import Shuffle
from rayrbc.samplings.local_shuffle import LocalShuffle
from rayrbc.samplings.stream import Sampler

SMALL_SHARE = 0.25  # of the columns; shards take turns at a working set up to this size


@dataclass(frozen=True)
class Sweeps:
    """`search` is None if the penalty along a move is unknown."""

    team: Team
    sampler: Sampler
    image: Image
    work: WorkingSet
    search: LineSearch | None

    def __call__(self, iteration: int) -> int:
        """Return the number of block updates."""
        work = self.work
        plan = Plan(
            [self.sampler.seed, iteration], work.passes, work.narrowed, self._order(iteration)
        )
        if isinstance(self.image, BandedImage):
            return self.image.sweep(plan)
        if self.team.size == 1 or (work.narrowed and work.columns <= SMALL_SHARE * work.dimension):
            return self._in_turns(plan)
        return self._side_by_side(plan)

    def _order(self, iteration: int) -> Shuffle | Indices:
        """Shards shuffle their own blocks. Any other sampling is drawn here, for all of them."""
        sampling = self.sampler.sampling
        if isinstance(sampling, Shuffle) and type(sampling) in (Shuffle, LocalShuffle):
            return sampling
        return self.sampler.whole_pass(iteration).blocks

    def _in_turns(self, plan: Plan) -> int:
        """The few columns of a sparse answer are too entangled to move at once."""
        image, updates = self.image.to_change(), 0
        for worker, rows in enumerate(self.image.parts.windows):
            calls = {worker: (image[rows], plan)}
            [(image[rows], made)] = self.team.ask_each(DescentShard.take_turn, calls)
            updates += made
        return updates

    def _side_by_side(self, plan: Plan) -> int:
        """The shards' sweeps descend one by one, so their average does; often their sum does."""
        image, average = self.image, 1 / self.team.size
        answers = image.parts.scatter(DescentShard.sweep, image.values, plan)
        proposals = [proposal for proposal, _ in answers]
        length = self.search(image, proposals, 1.5, shortest=average) if self.search else 0.0
        if not length:
            length, change = average, image.parts.gather([one.change for one in proposals])
            image.values = image.values + average * change
        self.team.tell(DescentShard.commit, length)
        return sum(updates for _, updates in answers)
