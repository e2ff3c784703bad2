"""Why a market does not clear, in words for the user."""

from typing import NamedTuple

MOST_CAUSES = 8
AT_THE_SOLVERS_FLOOR = (
    "Clarabel solves each step to about 1e-7, and the run has come down to that noise. "
    "Raise stop.tol."
)


class Failure(NamedTuple):
    """Sent in place of a bid."""

    block: int
    status: str  # Clarabel's
    causes: list[str]  # the limits that contradict each other, if that is the status


def infeasible(causes: list[str]) -> str:
    named = "; ".join(f"the {cause}" for cause in causes[:MOST_CAUSES])
    more = f"; and {len(causes) - MOST_CAUSES} more" if len(causes) > MOST_CAUSES else ""
    return (
        f"The case is infeasible. At fault: {named or 'more load than the lines can carry'}"
        f"{more}. The figures given are those of the last iterate, and no solution."
    )


def unsolved_step(failure: Failure) -> str:
    if "DualInfeasible" in failure.status:
        return (
            f"The cost of block {failure.block} seems to fall without end. Check for generators "
            "at one bus that have different prices and no limits."
        )
    return (
        f"Clarabel could not solve the step of block {failure.block} ({failure.status}). "
        "Check the case for impedances, loads or prices of extreme size."
    )
