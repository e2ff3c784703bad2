import json
from types import SimpleNamespace

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.methods import ARCOG
from rayrbc.problems import minimax
from rayrbc.run import checkpoint, loop

GAME = minimax(40, blocks=8)


@pytest.fixture
def folder(tmp_path):
    rayrbc.solve(GAME, max_iterations=53, checkpoint=tmp_path, checkpoint_every=0)
    return tmp_path


@pytest.mark.parametrize("method", ["og", "halpern", "rcfa", "sboe", "rcog", "arcog", "arbc"])
def test_resuming_on_other_shards_equals_an_undisturbed_run(method, tmp_path):
    def run(passes, workers, **options):
        engine = Engine("local", workers)
        return rayrbc.solve(GAME, method, tol=0, max_passes=passes, engine=engine, **options)

    run(7.4, 2, checkpoint=tmp_path)
    resumed, undisturbed = run(20, 3, checkpoint=tmp_path, resume=True), run(20, 1)
    np.testing.assert_allclose(resumed.x, undisturbed.x, rtol=0, atol=1e-12)
    assert set(undisturbed.history["iterations"]) <= set(resumed.history["iterations"])
    assert np.all(np.diff(resumed.history["iterations"]) > 0)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-50], lambda data: data[:900] + b"broken" + data[906:]],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(folder, damage):
    _, newest = sorted(folder.iterdir())
    newest.write_bytes(damage(newest.read_bytes()))
    resumed = rayrbc.solve(GAME, checkpoint=folder, resume=True)
    np.testing.assert_array_equal(resumed.x, rayrbc.solve(GAME).x)
    assert resumed.notes == [f"{newest.name} is damaged, and was passed over."]
    assert len(list(folder.glob("checkpoint*"))) == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"problem": minimax(40, blocks=8, seed=1)}, "another problem"),
        ({"problem": minimax(40, blocks=4)}, "another problem"),
        ({"method": "rcog"}, "another algorithm"),
        ({"method": ARCOG(damping=4)}, "algorithm's settings"),
        ({"sampling": "shuffle"}, "another sampling"),
        ({"seed": 1}, "another seed"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused(folder, change, cause):
    with pytest.raises(InputError, match=cause):
        rayrbc.solve(**{"problem": GAME, **change}, checkpoint=folder, resume=True)


def test_a_fresh_run_does_not_overwrite_checkpoints(folder):
    with pytest.raises(InputError, match="already holds checkpoints"):
        rayrbc.solve(GAME, seed=1, checkpoint=folder)


def test_a_checkpoint_is_plain_arrays_with_a_version(folder):
    newest = max(folder.iterdir())
    arrays = dict(np.load(newest, allow_pickle=False))
    header = json.loads(arrays["header"].tobytes())
    assert header["format"] == 3
    arrays["header"] = np.frombuffer(json.dumps(header | {"format": 4}).encode(), np.uint8)
    np.savez(newest, **arrays)
    with pytest.raises(InputError, match="needs a newer rayrbc"):
        rayrbc.solve(GAME, checkpoint=folder, resume=True)


def test_a_folder_that_cannot_be_written_does_not_stop_the_run(tmp_path):
    (tmp_path / "file").touch()
    result = rayrbc.solve(GAME, checkpoint=tmp_path / "file" / "run", checkpoint_every=0)
    assert result.converged
    assert result.notes == ["A checkpoint could not be written: Not a directory."]


def test_a_missing_array_is_refused_by_name(folder):
    newest = max(folder.iterdir())
    arrays = dict(np.load(newest))
    for key in set(arrays) - {"header"}:
        np.savez(newest, **{name: array for name, array in arrays.items() if name != key})
        with pytest.raises(InputError, match=f"lacks {key.removeprefix('state/')},"):
            rayrbc.solve(GAME, checkpoint=folder, resume=True)


def test_a_long_history_is_kept_whole_but_does_not_weigh_on_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "MOST_ROWS_HELD", 10)

    def run(rounds, **options):
        every = {"record_every": 1, "checkpoint_every": 0}
        result = rayrbc.solve(GAME, max_iterations=rounds, checkpoint=tmp_path, **every, **options)
        return result, max(tmp_path.glob("checkpoint-0*")).stat().st_size

    (_, early), (result, late) = run(20), run(200, resume=True)
    assert late < early + 1500
    assert result.history["iterations"].tolist() == list(range(201))

    max(tmp_path.glob("checkpoint-0*")).write_bytes(b"")
    assert run(210, resume=True)[0].history["iterations"].tolist() == list(range(211))

    min(tmp_path.glob("checkpoint-history-*")).unlink()
    result, _ = run(220, resume=True)
    assert "the history has a gap" in result.notes[0]
    np.testing.assert_array_equal(result.x, rayrbc.solve(GAME, max_iterations=220).x)


def test_a_resumed_run_keeps_its_method_and_its_mode(tmp_path):
    named = {"method": "rcfa", "engine": Engine("local", 2, mode="sweeps")}
    rayrbc.solve(GAME, max_iterations=3, checkpoint=tmp_path, **named)
    resumed = rayrbc.solve(GAME, engine=Engine("local", 2), checkpoint=tmp_path, resume=True)
    np.testing.assert_array_equal(resumed.x, rayrbc.solve(GAME, **named).x)


@pytest.mark.parametrize(("cost", "interval"), [(0, 4), (2, 18)])
def test_costly_checkpoints_come_less_often(cost, interval, tmp_path, monkeypatch):
    """On a clock by which a round takes a second."""
    clock, saved_at = SimpleNamespace(rounds=0, saving=0), []

    def save(folder, snapshot):
        clock.saving += cost
        saved_at.append(clock.rounds)

    def tick(progress):
        clock.rounds = progress.record["iterations"]

    monkeypatch.setattr(checkpoint.CheckpointFolder, "save", save)
    now = SimpleNamespace(perf_counter=lambda: clock.rounds + clock.saving)
    monkeypatch.setattr(loop, "time", now)
    options = {"max_iterations": 60, "record_every": 1, "callback": tick}
    rayrbc.solve(GAME, checkpoint=tmp_path, checkpoint_every=4, **options)
    assert set(np.diff(saved_at[:-1])) == {interval}
