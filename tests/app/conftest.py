"""The command, called in this process, with one MLflow store for all tests."""

import sys

import pytest

from rayrbc.app.main import main
from rayrbc.app.report import figures
from rayrbc.app.tracking.tracker import Tracker
from tests.app.helpers import Outcome, Stored


@pytest.fixture(scope="session")
def tracker():
    shared = Tracker()
    yield shared
    shared.close()


@pytest.fixture(scope="session")
def store(tmp_path_factory, tracker):
    uri = f"sqlite:///{tmp_path_factory.mktemp('a störe')}/mlflow.db"
    tracker.ask(uri, "experiments")
    return Stored(uri)


@pytest.fixture(autouse=True)
def one_plot_a_test(monkeypatch):
    """Drawing takes longer than a small run, so the later runs of a test copy its first plot."""
    drawn, draw = [], figures.draw_convergence

    def draw_once(result, title, tol, file):
        if not drawn:
            draw(result, title, tol, file)
            drawn.append(file.read_bytes())
        file.write_bytes(drawn[0])

    monkeypatch.setattr(figures, "draw_convergence", draw_once)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys, tracker):
    """Runs `rayrbc WORDS...` in a folder of the test's own."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*words):
        code = main([str(word) for word in words], tracker)
        tracker.wait()
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def untracked(command):
    return lambda *words: command(*words, "tracking.enabled=false")


@pytest.fixture
def tracked(command, store, experiment):
    return lambda *words: command(*words, *store.words(experiment))


@pytest.fixture
def experiment(tmp_path):
    """The name of the test's own experiment in the store."""
    return tmp_path.name
