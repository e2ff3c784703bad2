"""No run ends on a method's word alone: the problem's judge has to agree."""

import math
from dataclasses import replace

from rayrbc.protocol import Coordinator, Judgement, Measurement, Solution
from rayrbc.solvers.stalls import StallWatch

PATIENCE = 100  # refused reviews without a gain, at least; and twice the rounds up to the last gain
COUNTED_OUT = "max_passes", "max_iterations"
AT_THE_FLOOR = (
    "The method's own measure is within the tolerance, but the answer, checked against the data, "
    "is not, and no longer improves. Rounding is the likely limit: raise stop.tol, or bring the "
    "data's sizes closer together."
)


class Verdicts:
    """Puts each claim of a coordinator to the judge, and keeps the best point."""

    def __init__(self, coordinator: Coordinator) -> None:
        self.coordinator, self.tol = coordinator, coordinator.setup.tol
        self.best: Measurement | None = None
        self.refusals, self.gained_at = StallWatch(PATIENCE, ratio=0.0), 0
        self.judged: tuple[Solution, Judgement] | None = None  # at the last measurement

    def checked(self, measurement: Measurement, review_at: int | None) -> Measurement:
        """The measurement, less any claim that the judge refuses. A review names its round."""
        lowest = self.best.residual if self.best else math.inf
        if self.coordinator.can_diverge and measurement.residual < lowest:
            self.best = measurement
            self.coordinator.keep_best()
        self.judged, verdict = None, measurement.verdict
        if verdict == "stalled" and not self.tol:  # such a run is meant to spend its budget
            return replace(measurement, verdict=None)
        claims_proof = verdict in ("infeasible", "unbounded")
        if not claims_proof and (verdict == "diverged" or not 0 < self.tol >= measurement.residual):
            return measurement
        self.judged = _, judgement = self._judge(self.coordinator.solution())
        if claims_proof and judgement.proves == verdict:
            return measurement
        residual = max(measurement.residual, _capped(judgement.error, self.tol))
        if claims_proof or residual <= self.tol:
            return replace(measurement, residual=residual, verdict=None)
        if review_at:
            self.coordinator.refused(judgement.error)
        if not verdict and review_at and self._is_stuck(judgement.error, review_at):
            return replace(measurement, residual=residual, verdict="stalled", advice=AT_THE_FLOOR)
        return replace(measurement, residual=residual)

    def _is_stuck(self, error: float, rounds: int) -> bool:
        stuck = self.refusals.is_stalled(error)
        if self.refusals.last_gain == self.refusals.looks:
            self.gained_at = rounds
        return stuck and rounds >= 3 * self.gained_at

    def conclusion(self, status: str, last: Measurement) -> tuple[Measurement, Solution]:
        """The answer with the judge's figures: a failed run's best point, else the last one."""
        coordinator, measurement = self.coordinator, last
        failed = status in ("diverged", "stalled")
        judged = self.judged
        if failed and self.best:
            if status == "stalled" and math.isfinite(last.residual):
                judged = judged or self._judge(coordinator.solution())
            best = self._judge(coordinator.best_solution())
            # Where the method's measure misled, the judge may find the last point better.
            if not (judged and judged[1].error < best[1].error):
                measurement, judged = self.best, best
        elif status in COUNTED_OUT and self.tol and (salvaged := coordinator.salvage(last)):
            measurement, judged = salvaged[0], self._judge(salvaged[1])
        solution, judgement = judged or self._judge(coordinator.solution())
        advice = (status == "stalled" and judgement.advice) or last.advice
        notes = [advice] if advice and last.verdict else []
        if status == "stalled":
            residual = max(measurement.residual, _capped(judgement.error, self.tol))
            measurement = replace(measurement, residual=residual)
            notes = [f"The run stalled at a residual of {residual:.2e}. {advice}"]
        elif failed:
            kept = "its best iterate is kept" if self.best else "its last iterate is kept"
            notes = [f"The run diverged; {kept}. {last.advice or coordinator.divergence_advice}"]
        notes += [note for note in (*solution.notes, *judgement.notes) if note != advice]
        summary = solution.summary | judgement.figures
        return measurement, replace(solution, summary=summary, notes=notes)

    def _judge(self, solution: Solution) -> tuple[Solution, Judgement]:
        return solution, self.coordinator.judge(solution.arrays)


def _capped(error: float, tol: float) -> float:
    """A refusal must read neither as convergence nor as divergence."""
    return error if error <= (cap := max(1.0, 2 * tol)) else cap
