"""What a run costs the device, by the stand-in's counts."""

import gc
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import rayrbc
from rayrbc.engines.driver import Driver
from rayrbc.engines.verdicts import Verdicts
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
    counts, held = meter.counts, {}
    counts["peak"], before = counts["bytes"], counts.copy()

    def note(progress):
        held[progress.record["iterations"]] = counts["bytes"] - before["bytes"]

    with _newton_steps() as steps:
        result = rayrbc.solve(problem, method, callback=note, **{"engine": CUDA} | options)
    peak, syncs = counts["peak"] - before["bytes"], counts["syncs"] - before["syncs"]
    return Cost(result, peak, held, syncs, len(steps))


class Traffic(NamedTuple):
    """The stand-in's counts in a run, without those of its set-up and its judge."""

    result: rayrbc.Result
    in_rounds: Counter
    in_reviews: Counter
    reviews: int
    newton_steps: int  # that a worker's clients took together


def traffic(meter, problem, method=None, **options):
    with (
        _counted(meter, Driver, "advance") as advancing,
        _counted(meter, Driver, "_review") as reviewing,
        _counted(meter, Verdicts, "_judge") as judging,
        patch.object(Verdicts, "conclusion", _noting(judging, Verdicts.conclusion, judged := [])),
        _newton_steps() as steps,
    ):
        result = rayrbc.solve(problem, method, **{"engine": CUDA} | options)
    return Traffic(
        result, advancing - reviewing, reviewing - judged[0], reviewing["calls"], len(steps)
    )


@contextmanager
def _newton_steps():
    def counted(kind):
        def direction(*arguments, found=kind.direction):
            steps.append(None)
            return found(*arguments)

        return patch.object(kind, "direction", direction)

    steps = []
    with counted(ActiveModels), counted(ActiveOperators):
        yield steps


def _noting(counts, function, notes):
    return lambda *arguments: (notes.append(counts.copy()), function(*arguments))[1]


@contextmanager
def _counted(meter, owner, name):
    function, counts = getattr(owner, name), Counter()

    def call(*arguments):
        before = meter.counts.copy()
        found = function(*arguments)
        counts.update(meter.counts - before, calls=1)
        return found

    with patch.object(owner, name, call):
        yield counts
