import json

import numpy as np
import pytest

import rayrbc
from rayrbc import Engine, InputError
from rayrbc.methods import ARCOG
from rayrbc.problems import minimax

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
    assert header["format"] == 1
    arrays["header"] = np.frombuffer(json.dumps(header | {"format": 2}).encode(), np.uint8)
    np.savez(newest, **arrays)
    with pytest.raises(InputError, match="needs a newer rayrbc"):
        rayrbc.solve(GAME, checkpoint=folder, resume=True)


def test_a_folder_that_cannot_be_written_does_not_stop_the_run(tmp_path):
    (tmp_path / "file").touch()
    result = rayrbc.solve(GAME, checkpoint=tmp_path / "file" / "run", checkpoint_every=0)
    assert result.converged
    assert result.notes == ["A checkpoint could not be written: Not a directory."]
