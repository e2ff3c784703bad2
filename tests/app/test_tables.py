"""A regression's tables in its run's folder."""

from pathlib import Path

import pandas as pd
from numpy.testing import assert_allclose

from tests.app.helpers import record, solution

WORDS = "problem=lasso", "problem.data=train.csv", "problem.drop=[id]", "problem.intercept=true"


def write_samples():
    Path("train.csv").write_text("id,=a,c,y\nP1,1,u,2\nP2,2,v,3\nP3,4,u,9\nP4,3,v,4\n")
    Path("new.csv").write_text("y,c,=a\n1,v,3\n8,u,5\n")


def test_a_finished_run_names_its_coefficients_and_scores_a_new_file(tracked, store, experiment):
    write_samples()
    assert tracked(*WORDS, "output=run").code == 0
    named = pd.read_csv("run/coefficients.csv")
    assert named["name"].tolist() == ["'=a", "c=u", "c=v", "(intercept)"]
    assert_allclose(named["coefficient"], x := solution("run"))

    assert tracked("resume=run", "problem.test=new.csv").code == 0
    predicted = pd.read_csv("run/predictions.csv")
    assert_allclose(predicted["prediction"], [[3, 0, 1, 1], [5, 1, 0, 1]] @ x)
    assert_allclose(
        record("run")["test_loss"], ((predicted["prediction"] - [1, 8]) ** 2).mean() / 2
    )
    (run,) = store.runs(experiment)
    assert {"coefficients.csv", "predictions.csv"} <= store.artifacts(run)
    assert run.data.metrics["test_r2"] == record("run")["test_r2"]


def test_a_users_file_is_not_overwritten_by_a_table(untracked):
    write_samples()
    Path("predictions.csv").write_text("mine")
    outcome = untracked(*WORDS, "output=.")
    assert (outcome.code, Path("predictions.csv").read_text()) == (2, "mine")
    assert "would overwrite" in outcome.err
