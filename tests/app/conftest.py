"""The command, called in this process, with one MLflow store for all tests."""

import sys

import pytest

from rayrbc.app.main import main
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
