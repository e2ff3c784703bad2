"""What the arguments of an imaging problem stood for in earlier releases.

The first had no total variation: with no penalty named, it took a light `l2`. In the second, `rbcd`
on one block ran what is now `projected_cg`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from rayrbc.methods.projected_cg import ProjectedCG
from rayrbc.migrations.stored import StoredCheckpoint
from rayrbc.problems.imaging import NamedPenalty, Restoration
from rayrbc.protocol import Method, Problem
from rayrbc.samplings.distributions import Sampling

LIGHT_L2 = NamedPenalty(l1=0.0, l2=None, tv=None, guide=None)


@dataclass(frozen=True)
class ProjectedCGAsRBCD(ProjectedCG):
    """With the sampling and the mode that the checkpoint knows its run by."""

    def default_sampling(self, problem: Any) -> Sampling:
        return Method.default_sampling(self, problem)


def quirks_of(stored: StoredCheckpoint, problem: Problem) -> Iterator[str]:
    if "shards/descent.x" in stored.state:
        yield "rbcd ran projected_cg"
    elif isinstance(problem, Restoration) and problem.with_penalty:
        rows = stored.state.get("coordinator/image")  # total variation adds some
        if rows is not None and len(rows) != problem.columns.shape[0]:
            yield "no penalty meant a light l2"


def adjusted(quirks: Sequence[str], problem: Any, method: Method) -> tuple[Problem, Method]:
    if "no penalty meant a light l2" in quirks and getattr(problem, "with_penalty", None):
        problem = problem.with_penalty(LIGHT_L2)
    return problem, ProjectedCGAsRBCD() if "rbcd ran projected_cg" in quirks else method
