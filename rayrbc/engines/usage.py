"""Where a run's time goes, so that a user can tell whether more workers would help."""

from dataclasses import dataclass


@dataclass
class Usage:
    """Sums over the rounds and reviews."""

    rounds: int = 0
    seconds: float = 0.0  # in all, as the driver sees them
    in_calls: float = 0.0  # the part for which the driver was in calls to its shards
    computing: float = 0.0  # the part for which the mean worker was at work
    bytes: int = 0  # of all messages

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*map(sum, zip(vars(self).values(), vars(other).values(), strict=True)))

    def count_local(self, seconds: float) -> None:
        self.in_calls += seconds
        self.computing += seconds

    def gain_over_one(self, workers: int) -> float:
        """Roughly how many times sooner than one worker, who would do all work and never wait."""
        return (workers * self.computing + max(self.seconds - self.in_calls, 0.0)) / self.seconds

    def figures(self) -> dict[str, float]:
        """Waiting is for messages and for slower workers; coordinating is the driver's work."""
        if not self.rounds:
            return {}
        computing = min(self.computing / self.seconds, 1.0)
        coordinating = min(max(1 - self.in_calls / self.seconds, 0.0), 1 - computing)
        return {
            "share_computing": computing,
            "share_waiting": max(1 - computing - coordinating, 0.0),
            "share_coordinating": coordinating,
            "bytes_per_round": self.bytes / self.rounds,
        }
