"""The keys `metrics` and `start`."""

import shutil

import numpy as np
import pytest

import rayrbc
from rayrbc.app.folder import RunFolder
from tests.app.helpers import GAME, record, solution

MODULE = """\
import numpy as np

def size(solution, order=2):
    return {"size": np.linalg.norm(solution["x"], order)}

class Distance:
    def __init__(self, file):
        self.point = np.load(file)

    def __call__(self, solution):
        return {"size": np.linalg.norm(solution["x"] - self.point)}
"""


@pytest.fixture
def module(tmp_path):
    name = f"metrics_of_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(MODULE)
    return name


def test_a_function_may_have_keys_or_be_made_from_them(untracked, module):
    np.save("ones.npy", np.ones(40))
    ways = {
        "keys": ([f"metrics={module}.size", "metrics.order=1"], lambda x: abs(x).sum()),
        "made": (
            [f"metrics={{_target_:{module}.Distance,file:ones.npy}}"],
            lambda x: np.linalg.norm(x - 1),
        ),
    }
    for folder, (words, expected) in ways.items():
        outcome = untracked(*GAME, *words, f"output={folder}")
        assert outcome.code == 0, outcome
        assert record(folder)["size"] == pytest.approx(expected(solution(folder)))
    refusals = {
        "metrics=3": "names a function",
        "metrics=test metrics.a=1": "metrics=test takes no further keys",
        f"metrics={module}": "is a module",
        f"metrics={module}.sise": "Cannot import",
        f"metrics={{_target_:{module}.size,ordre:1}}": "Did you mean 'metrics.order'",
    }
    for words, message in refusals.items():
        outcome = untracked(*GAME, *words.split())
        assert outcome.code == 2
        assert message in outcome.err


def test_it_reaches_mlflow_and_stays_with_a_resumed_run(
    tracked, store, experiment, module, tmp_path
):
    tracked(*GAME, "algorithm=rcog", f"metrics={module}.size", "stop.max_passes=4", "output=run")
    assert tracked("resume=run", "stop.max_passes=12").code == 0
    history = RunFolder(tmp_path / "run").history()
    assert history["passes"][-1] == 12
    assert np.isfinite(history["size"]).all()
    [run] = store.runs(experiment)
    assert store.steps(run, "size") == store.steps(run)
    assert run.data.metrics["size"] == pytest.approx(np.linalg.norm(solution("run")))


def test_a_sweep_runs_again_when_the_start_changes(untracked, module, tmp_path):
    words = "-m", *GAME, "seed=0,1", "stop.max_passes=0", "sweep.parallel=1", "start=x.npy"
    for value, runs in ((1.0, 2), (1.0, 2), (2.0, 4)):
        np.save("x.npy", np.full(40, value))
        assert untracked(*words, f"metrics={module}.size").code == 0
        sizes = [record(file.parent)["size"] for file in tmp_path.rglob("result.json")]
        assert len(sizes) == runs
        assert max(sizes) == pytest.approx(value * 40**0.5)


def test_a_run_starts_from_another_and_resumes_without_it(untracked):
    words = *GAME, "algorithm=rcog", "stop.max_passes=5"
    untracked(*words, "output=first")
    untracked(*words, "output=second", "start=first")
    game, x = rayrbc.problems.minimax(40, blocks=8), solution("first")
    assert "leave `start` out" in untracked("resume=second", "start=second").err
    shutil.rmtree("first")
    assert untracked("resume=second", "stop.max_passes=9").code == 0
    assert (solution("second") == rayrbc.solve(game, "rcog", start=x, max_passes=9).x).all()
    outcome = untracked(*words, "start=first")
    assert outcome.code == 2
    assert "does not exist" in outcome.err


SIMPLEX = """\
import numpy as np
import rayrbc
from tests.own.methods import Sega

def problem():
    shifted = rayrbc.operators.Function(lambda x: x - np.arange(4) / 4, 4)
    return rayrbc.problems.Equation(shifted, rayrbc.prox.Simplex())

def judged(solution, problem):
    return {"error": rayrbc.checks.check_solution(problem, solution).error}
"""
PRESET = """\
overrides: >-
  problem._target_=simplex.problem metrics=simplex.judged metrics.problem=${problem}
  stop.max_passes=3
curves: {mine: algorithm._target_=simplex.Sega, theirs: algorithm=rcfa}
plots: []
"""


def test_unlike_residuals_have_a_note_and_the_judge_can_stand_in(untracked, tmp_path):
    (tmp_path / "simplex.py").write_text(SIMPLEX)
    (tmp_path / "conf/experiment").mkdir(parents=True)
    (tmp_path / "conf/experiment/both.yaml").write_text(PRESET)
    words = "--config-dir", "conf", "experiment=both", "sweep.parallel=1"
    outcome = untracked(*words)
    assert "ForwardBackward in “mine” and BackwardForward in “theirs”" in outcome.out, outcome
    outcome = untracked(*words, "report.table=[error]")
    assert (outcome.code, "Note:" in outcome.out) == (0, False)
    errors = [RunFolder(file.parent).history()["error"] for file in tmp_path.rglob("result.json")]
    assert errors[0][0] == errors[1][0] > errors[0][-1]


def test_the_word_test_records_the_scores_and_stays_with_a_resumed_run(untracked):
    np.savetxt("table.csv", np.random.default_rng(0).normal(size=(20, 4)), delimiter=",")
    words = "problem=lasso", "problem.data=table.csv", "problem.test=table.csv", "metrics=test"
    untracked(*words, "stop.max_passes=0.5", "output=run")
    assert untracked("resume=run", "stop.max_passes=100").code == 0
    errors = np.genfromtxt("run/history.csv", delimiter=",", names=True)["test_rmse"]
    assert errors[0] > errors[-1] == pytest.approx(record("run")["test_rmse"])

    np.savetxt("new.csv", np.ones((2, 3)), delimiter=",")  # without targets
    assert untracked("resume=run", "problem.test=new.csv").code == 0
    assert np.loadtxt("run/predictions.csv", skiprows=1).shape == (2,)
    assert "test_rmse" not in record("run")
