"""`solve`: from a problem and a method to a result."""

import logging
import os
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from rayrbc import methods, samplings
from rayrbc.core.errors import InputError, check_choice, check_count, check_positive
from rayrbc.core.result import Progress, Result
from rayrbc.engines.settings import Engine
from rayrbc.engines.state import under
from rayrbc.migrations.stored import FORMAT
from rayrbc.protocol import Method, Problem, check_problem
from rayrbc.run.arrangement import (
    SLOW_ROUNDS,
    Arranged,
    arranged,
    default_method,
    stored_arrangement,
)
from rayrbc.run.checkpoint import Checkpoint, CheckpointFolder
from rayrbc.run.identity import Identity
from rayrbc.run.loop import Loop
from rayrbc.run.metrics import Metrics, chosen_metrics
from rayrbc.run.start import Start, start_arrays
from rayrbc.run.stopping import Limits
from rayrbc.samplings.distributions import Sampling

log = logging.getLogger("rayrbc")


def solve(
    problem: Problem,
    method: Method | str | None = None,
    *,
    sampling: Sampling | str | None = None,
    engine: Engine | str = "auto",
    seed: int = 0,
    tol: float | None = None,
    max_passes: float | None = None,
    max_iterations: int | None = None,
    max_seconds: float | None = None,
    start: Start = None,
    metrics: Metrics | str | None = None,
    callback: Callable[[Progress], bool | None] | None = None,
    record_every: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    resume: bool = False,
) -> Result:
    """Solve a problem, with step sizes and other settings chosen for you unless you give them.

    No argument is modified. A run that does not converge raises no exception, so look at the
    result's `status`.

    Args:
        problem: A problem from `rayrbc.problems`.
        method: A method from `rayrbc.methods`, or its name, such as `"rcog"`. The default
            depends on the problem.
        sampling: The rule that picks the blocks of each round. It is one from `rayrbc.samplings`,
            or its name in lower case, such as `"nice"`. The default depends on the method.
        engine: Where to compute: an [`Engine`][rayrbc.Engine], or its name, which is `"auto"`,
            `"local"`, `"ray"` or `"simulated"`.
        seed: The seed of the sampling.
        tol: The tolerance. A run converges when both its residual and the error of an independent
            check are at most this; see docs/statuses.md. With 0, the run goes on until its budget
            is spent. The default is 1e-8, with these exceptions: 1e-6 for `svm` and grids, 1e-3
            with a total variation penalty, and 0 for stochastic operators and clients. Federated
            linear models have 1e-10, or 1e-13 with `l2` and no intercept.
        max_passes: A budget of passes. A pass is as many block updates as there are blocks. If you
            set none of the three budgets, a run gets 10,000 passes, but 500,000 with linear
            constraints and 100 with stochastic clients.
        max_iterations: A budget of rounds.
        max_seconds: A budget of seconds, not counting the set-up.
        start: A warm start. It is `x`, a dictionary of arrays named as in a solution, an earlier
            result, the folder or URI of a run, or a file with `x`. A warm start does not change
            the scale of the residual, so `tol` keeps its meaning.
        metrics: A function that adds columns to the history. For each row it gets a dictionary
            with copies of the solution's arrays, and returns a dictionary of numbers, under names
            that the history does not have yet. Its time counts neither in `seconds` nor against
            `max_seconds`. It runs in this process, and workers wait for it, even asynchronous ones.
            Pass `"test"` instead to record a regression's scores on its `test` samples.
        callback: A function that gets a [`Progress`][rayrbc.Progress] for each row of the history.
            If it returns True, the run ends as `interrupted`. Workers wait for it at every row,
            whereas without a callback they report only about twice a second.
        record_every: The number of rounds between extra rows of the history. The usual rows, which
            come whenever the method measures its progress, remain.
        checkpoint: A folder in which to save the run's state, at intervals and at the end. A folder
            that already holds checkpoints is refused unless you resume.
        checkpoint_every: The seconds between checkpoints. The interval grows if saving would take
            over a tenth of the time. With 0, the run saves as often as it can. On Ray the last
            checkpoint is also kept in memory, to recover from a lost worker.
        resume: Whether to continue from the folder `checkpoint`. The problem, method, sampling
            and seed must be the same. Budgets count from the start of the first run.

    Returns:
        The answer, how the run ended, and its history.

    Raises:
        InputError: The problem, a file or a setting is wrong.
        ClusterError: The cluster cannot run the problem.

    Examples:
        >>> import rayrbc
        >>> problem = rayrbc.problems.affine([[2.0, 1.0], [1.0, 3.0]], [-4.0, -7.0])
        >>> result = rayrbc.solve(problem)
        >>> result.status, result.x.round(6)
        ('converged', array([1., 2.]))
    """
    called_at = time.perf_counter()
    check_count("seed", seed, least=0)
    check_positive("checkpoint.every_seconds", checkpoint_every, or_zero=True)
    if record_every is not None:
        check_count("record_every", record_every)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of one argument, not {callback!r}.")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    engine = engine if isinstance(engine, Engine) else Engine(engine)
    folder = None if checkpoint is None else CheckpointFolder(Path(checkpoint))
    stored, begun = _stored(folder, resume), start_arrays(start)
    check_problem(problem)
    report, metrics = problem.report, chosen_metrics(metrics, problem, bool(stored))
    saved = under("coordinator", stored.snapshot.state) if stored else {}
    problem = problem.sampled_by(sampling_named(sampling)).starting_at(begun, saved)
    if stored and not method:
        method = _stored_method(stored)
    method = method or default_method(problem, engine, sampling_named(sampling))
    named = method = _method(method, problem)
    problem = method.restated(problem)
    quirks = stored.choices.get("quirks", []) if stored else []
    if stored and (quirks or stored.snapshot.format < FORMAT):
        from rayrbc.migrations import checkpoints as earlier  # and so every family

        quirks = quirks or earlier.quirks_of(stored.contents, problem)
        problem, method = earlier.adjusted(quirks, problem, method)
        if stored.snapshot.format < FORMAT:
            begun |= earlier.start_of(stored.contents, problem)
    if max_passes is None and max_iterations is None and max_seconds is None:
        max_passes = problem.default_passes
    tol = problem.default_tol if tol is None else tol
    limits = Limits.of(tol, max_passes, max_iterations, max_seconds)
    kept = stored_arrangement(stored.identity["engine.mode"], stored.choices) if stored else None
    run = arranged(problem, method, engine, sampling_named(sampling), kept)
    setup = run.setup(seed, tol, begun)
    if folder:
        _claim(folder, run, Identity(run.problem, named, run.sampling, seed, run.mode), stored)
        folder.choices |= {"quirks": quirks} if quirks else {}
    if run.has_slow_rounds:
        log.warning(SLOW_ROUNDS)

    snapshot, notes = (stored.snapshot, stored.notes) if stored else (None, [])
    with run.started(method, setup) as (plan, session):
        if folder and problem.files:  # one list, which the first load fills
            plan.known.digests = stored.choices.get("digests", []) if stored else []
            folder.choices["digests"] = plan.known.digests
        watch = (callback, record_every, folder, checkpoint_every)
        result = Loop(plan, session, limits, *watch, snapshot, notes, called_at, metrics).run()
    result = report(result) if report else result
    notes = ([] if stored else run.notes) + run.notes_on_asynchrony(method, result)
    return replace(result, notes=[*result.notes, *notes])


def _claim(
    folder: CheckpointFolder, run: Arranged, identity: Identity, stored: Checkpoint | None
) -> None:
    """Make the folder this run's, unless its checkpoint comes from another."""
    if stored and (aspect := identity.first_difference(stored)):
        raise InputError(f"{stored.file} comes from a run with another {aspect}.")
    folder.identity, folder.choices = identity.aspects, run.choices


def _stored(folder: CheckpointFolder | None, resume: bool) -> Checkpoint | None:
    if folder and resume:
        return folder.load()
    if resume:
        raise InputError("resume=True needs the folder of the run, as checkpoint=FOLDER.")
    if folder and folder.files():
        raise InputError(f"{folder.path} already holds checkpoints. Resume, or use another folder.")
    return None


def _stored_method(stored: Checkpoint) -> Method:
    name = stored.identity["algorithm"]
    try:
        return method_named(name)
    except InputError:
        raise InputError(
            f"{stored.file} comes from a method of your own, {name}. Pass it again."
        ) from None


def _method(method: Method | str, problem: Problem) -> Method:
    if isinstance(method, str):
        method = method_named(method)
    if not isinstance(method, Method):
        raise InputError(f"The method must be a name or an object such as RCOG(), not {method!r}.")
    if not isinstance(problem, method.solves):
        forms = method.solves if isinstance(method.solves, tuple) else (method.solves,)
        names = " or ".join(form.__name__ for form in forms)
        raise InputError(
            f"{method.name} solves problems of the form {names}, and this one is "
            f"{type(problem).__name__}. Use {problem.default_method}."
        )
    return method


def method_named(name: str) -> Method:
    known = []
    # The likely class comes first, which spares importing the other families.
    for title in sorted(dir(methods), key=lambda title: title.lower() != name.replace("_", "")):
        candidate = getattr(methods, title)
        if candidate.name == name:
            method: Method = candidate()
            return method
        known.append(candidate.name)
    check_choice("algorithm", name, known)
    raise AssertionError


def sampling_named(sampling: Sampling | str | None) -> Sampling | None:
    if isinstance(sampling, str):
        check_choice(
            "sampling",
            sampling,
            ("uniform", "importance", "nice", "independent", "shuffle", "full"),
        )
        sampling = getattr(samplings, sampling.capitalize())()
    if sampling is not None and not isinstance(sampling, Sampling):
        raise InputError(
            f"The sampling must be a name or an object such as Nice(), not {sampling!r}."
        )
    return sampling
