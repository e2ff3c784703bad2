"""What a run must share with a checkpoint to resume from it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from rayrbc.core.fingerprint import fingerprint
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
        stored = checkpoint.identity
        if checkpoint.snapshot.format == 1:
            from rayrbc.migrations.checkpoints import format_1_identity  # and so every family

            own = format_1_identity(checkpoint.contents, self.problem, self._settings)
        else:
            own = self.aspects
        return next((name for name in own | stored if stored.get(name) != own.get(name)), None)

    def _settings(self, digest: Any) -> dict[str, Any]:
        return {
            "algorithm": self.method.name,
            "choice of the algorithm's settings": digest(self.method),
            "sampling": digest(self.sampling),
            "seed": int(self.seed),
            "engine.mode": self.mode,
        }
