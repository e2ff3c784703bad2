"""What a run must share with a checkpoint to resume from it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from rayrbc.core.fingerprint import fingerprint
from rayrbc.migrations.stored import FORMAT
from rayrbc.protocol import Method, Problem
from rayrbc.run.checkpoint import Checkpoint
from rayrbc.samplings.distributions import Sampling


@dataclass
class Identity:
    problem: Problem
    method: Method
    sampling: Sampling
    seed: int
    mode: str

    @cached_property
    def aspects(self) -> dict[str, Any]:
        """As a checkpoint stores them. The keys complete "a run with another ..."."""
        inputs = {**self.problem.inputs(), **self.problem.sources}
        problem = {f"problem (see its {name})": fingerprint(held) for name, held in inputs.items()}
        return problem | self._settings(fingerprint)

    def first_difference(self, checkpoint: Checkpoint) -> str | None:
        """The first aspect in which a checkpoint differs."""
        stored, own = checkpoint.identity, self.aspects
        if checkpoint.snapshot.format < FORMAT:
            from rayrbc.migrations import checkpoints as earlier  # and so every family

            settings = replace(self, method=earlier.as_digested(self.method))._settings
            own = own | settings(fingerprint)
            if checkpoint.snapshot.format == 1:
                own = earlier.format_1_identity(checkpoint.contents, self.problem, settings)
        return next((name for name in own | stored if stored.get(name) != own.get(name)), None)

    def _settings(self, digest: Any) -> dict[str, Any]:
        return {
            "algorithm": self.method.name,
            "choice of the algorithm's settings": digest(self.method),
            "sampling": digest(self.sampling),
            "seed": int(self.seed),
            "engine.mode": self.mode,
        }
