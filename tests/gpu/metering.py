"""What a run costs the device, by the stand-in's counts."""

import gc
from typing import NamedTuple
from unittest.mock import patch

import rayrbc
from rayrbc.forms.federated.linear_arrays import ActiveModels
from rayrbc.forms.federated.resolvents import ActiveOperators
from tests.gpu.agreement import CUDA


class Cost(NamedTuple):
    result: rayrbc.Result
    peak: int  # in bytes, with the set-up and the temporaries
    held: dict[int, int]  # the bytes at each row of the history, by its round
    syncs: int  # with the set-up and the stopping tests
    newton_steps: int  # that a worker's clients took together


def metered(meter, problem, method=None, **options):
    gc.collect()
    counts, held, steps = meter.counts, {}, []
    counts["peak"], before = counts["bytes"], counts.copy()

    def note(progress):
        held[progress.record["iterations"]] = counts["bytes"] - before["bytes"]

    def counted(kind):
        def direction(*arguments, found=kind.direction):
            steps.append(None)
            return found(*arguments)

        return patch.object(kind, "direction", direction)

    with counted(ActiveModels), counted(ActiveOperators):
        result = rayrbc.solve(problem, method, callback=note, **{"engine": CUDA} | options)
    peak, syncs = counts["peak"] - before["bytes"], counts["syncs"] - before["syncs"]
    return Cost(result, peak, held, syncs, len(steps))
