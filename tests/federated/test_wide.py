"""A federated linear model costs what its entries do, not what its largest index would."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression

import rayrbc
from rayrbc import InputError
from rayrbc.checks import check_solution
from rayrbc.methods import FedAvg
from rayrbc.migrations.checkpoints import adjusted, quirks_of
from rayrbc.problems import federated_logistic
from rayrbc.run.checkpoint import CheckpointFolder


def test_two_rows_with_the_index_3e7_cost_one_untouched_vector(tmp_path):
    (path := tmp_path / "wide").write_text("1 30000000:1\n-1 2:1\n")
    tracemalloc.start()
    problem = federated_logistic(path, l2=0.5, test=path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7
    assert problem.handshake.dimension <= 3
    x = rayrbc.solve(problem, engine="local", tol=1e-10).x
    assert x.shape == (30_000_000,)
    assert np.flatnonzero(x).tolist() == [1, 29_999_999]
    assert x[-1] == pytest.approx(1 / (1 + np.exp(x[-1])))  # where the gradient vanishes


@pytest.mark.parametrize("classes", [2, 3])
def test_hashed_features_give_the_model_of_the_columns_that_occur(tmp_path, classes):
    random = np.random.default_rng(0)
    small = random.normal(size=(90, 8)) * (random.random((90, 8)) < 0.6)
    small[:60, 3] = 0  # only the test samples have this feature
    labels, places = random.integers(classes, size=90), np.arange(8) * 300_007
    listed = scipy.sparse.coo_array(small)
    wide = scipy.sparse.csr_matrix((listed.data, (listed.row, places[listed.col])))
    files = [tmp_path / name for name in "abc"]
    for file, rows in zip(files, np.split(np.arange(90), 3), strict=True):
        dump_svmlight_file(wide[rows], labels[rows], str(file), zero_based=True)
    problem = federated_logistic(files[:2], l2=0.1, intercept=True, test=files[2])
    result = rayrbc.solve(problem, engine="local", tol=1e-10)
    peer = LogisticRegression(C=1 / 6, tol=1e-12).fit(small[:60], labels[:60])
    weights = result.x.reshape(-1, len(peer.coef_))
    assert_allclose(weights[places], peer.coef_.T, atol=1e-5)
    assert np.count_nonzero(weights.any(axis=1)) == 8
    assert result.summary["test_accuracy"] == pytest.approx(peer.score(small[60:], labels[60:]))
    assert check_solution(problem, result.x).error < 1e-8
    again = rayrbc.solve(problem, engine="local", start=result.x, max_iterations=0)
    assert_allclose(again.x[:8], result.x[:8], atol=1e-6)


@pytest.mark.parametrize("has_files", [False, True])
@pytest.mark.parametrize("had_all_columns", [False, True])
def test_an_earlier_checkpoint_gets_the_columns_that_it_had(
    tmp_path, monkeypatch, has_files, had_all_columns
):
    (path := tmp_path / "wide").write_text("1 1:1 500:2\n-1 2:1 7:1\n3 2:0.5\n-1 1:1\n")

    def weights_saved(least_left_out, folder, quirks=()):
        monkeypatch.setattr("rayrbc.problems.federated.model.LEAST_LEFT_OUT", least_left_out)
        problem = federated_logistic([path, path] if has_files else path, l2=0.1, intercept=True)
        problem, method = adjusted(quirks, problem, FedAvg())
        rayrbc.solve(problem, method, max_iterations=3, checkpoint=tmp_path / folder)
        stored = CheckpointFolder(tmp_path / folder).load().contents
        monkeypatch.setattr("rayrbc.problems.federated.model.LEAST_LEFT_OUT", 100)
        return len(stored.state["coordinator/shared.x"]), quirks_of(stored, problem)

    weights, quirks = weights_saved(10**9 if had_all_columns else 100, "earlier")
    assert (weights > 1000) == had_all_columns
    assert weights_saved(100, "later", quirks)[0] == weights


def test_too_many_weights_are_refused(tmp_path):
    (path := tmp_path / "wide").write_text("1 90000000:1\n2 2:1\n3 2:1\n")
    with pytest.raises(InputError, match="features times classes"):
        federated_logistic(path)
