"""What a long wait says, from Python and from the command."""

import socket

import pytest

from rayrbc.app.progress import ProgressView
from rayrbc.engines.ray import heartbeats


@pytest.fixture
def watch(monkeypatch):
    monkeypatch.setattr(heartbeats, "QUIET_SECONDS", 0)
    made = heartbeats.Watch(600, lambda is_fault: None)
    made.begin("the work")
    yield made
    made.close()


def test_a_wait_for_actors_that_miss_no_beat_is_progress_and_no_warning(watch, caplog, capsys):
    with socket.create_server(("127.0.0.1", 0)) as actor:
        watch.add("worker 0", actor.getsockname())
        watch.look()
        assert not caplog.records
        with ProgressView() as view:
            watch.look()
    assert (view.warnings, "Waiting for the work" in capsys.readouterr().out) == ([], True)


def test_a_wait_with_nobody_to_watch_is_a_warning(watch, caplog):
    watch.look()
    assert [record.levelname for record in caplog.records] == ["WARNING"]
