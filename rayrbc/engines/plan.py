"""Which worker owns which blocks."""

from dataclasses import dataclass, field, replace

from rayrbc.core.blocks import shares
from rayrbc.engines import absence
from rayrbc.engines.driver import Driver
from rayrbc.engines.known_files import KnownFiles
from rayrbc.engines.remote import Transcript
from rayrbc.engines.session import Session
from rayrbc.engines.settings import Engine
from rayrbc.protocol import Coordinator, Method, Problem, Setup, Shard

STALENESS_PER_WORKER = 4


@dataclass
class Plan:
    """Splits the problem, again whenever the workers or their shares change."""

    problem: Problem
    method: Method
    engine: Engine
    setup: Setup
    tolerated: float = 1.6  # ratio of the times that two workers take for their shares
    known: KnownFiles = field(default_factory=KnownFiles)
    transcripts: dict[range, Transcript] = field(default_factory=dict)
    """Of the last set-up, by each worker's blocks, if the run can go on without one."""
    _unused: tuple[Coordinator, list[Shard]] | None = None

    def check(self, workers: int) -> None:
        """Split ahead of time, so that bad input is refused before any process starts."""
        self._unused = self.split(workers)

    def load(self, session: Session) -> None:
        """Put the parts in place, check the files that they have read, and set the method up."""
        coordinator, shards = self.split(session.workers, session.shares)
        if session.absent and list(self.transcripts) != self.setup.owned:
            raise absence.AllAreNeeded
        for at in session.absent:
            shards[at] = absence.Absent(self.transcripts[self.setup.owned[at]])
        session.load(coordinator, shards)
        is_partial = self.setup.mode == "async" or self.setup.sampler.marginals.min() < 1
        if is_noted := bool(is_partial and session.shares and not session.absent):
            session.call(absence.start_transcripts)
        if self.problem.files:
            self.known.check(self.problem.files, session.call(Driver.copies))
        session.call(Driver.begin)
        if is_noted:
            transcripts = session.call(absence.end_transcripts)
            self.transcripts = dict(zip(self.setup.owned, transcripts, strict=False))

    def split(
        self, workers: int, owned: list[range] | None = None
    ) -> tuple[Coordinator, list[Shard]]:
        """Each worker's blocks are given, as `owned`, where their files decide them."""
        parts, self._unused = self._unused, None
        if workers != len(self.setup.owned) or owned not in (None, self.setup.owned):
            bound = self.engine.staleness
            staleness = STALENESS_PER_WORKER * workers if bound is None else bound
            blocks = self.problem.blocks
            beyond = [range(blocks, blocks)] * (workers - blocks)
            self.setup = replace(
                self.setup,
                owned=owned or self.problem.shares(min(workers, blocks)) + beyond,
                staleness=staleness if self.setup.mode == "async" and workers > 1 else 0,
            )
            parts = None
        return parts or self.method.split(self.problem, self.setup)

    def rebalance(self, speeds: list[float]) -> bool:
        """Give faster workers more blocks if the shares are far off, and say whether it did."""
        if not (self.engine.balance and self.problem.movable and self.engine.name == "ray"):
            return False
        times = [len(owned) / speed for owned, speed in zip(self.setup.owned, speeds, strict=True)]
        owned = shares(self.problem.blocks, speeds)
        if max(times) < self.tolerated * min(times) or owned == self.setup.owned:
            return False
        self.setup = replace(self.setup, owned=owned)
        self.tolerated *= 1.5  # moves are dear, and latency makes small shares look ever slower
        return True
