"""The manual's comparison of a user's method with the papers', as it is printed."""

import re
import shlex
from pathlib import Path

import numpy as np

import rayrbc
from rayrbc.methods import AcFedDR
from tests.app.helpers import record

MANUAL = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()


def test_it_is_swept_against_the_built_in_ones_and_reported(command, store, tmp_path):
    section = MANUAL.partition("### Compare it with built-in methods")[2].partition("\n#")[0]
    module, config, commands = re.findall(r"```\w+\n(.*?)```", section, re.S)
    (tmp_path / "conf" / "algorithm").mkdir(parents=True)
    (tmp_path / "conf" / "algorithm" / "sega.yaml").write_text(config)
    (tmp_path / "mine.py").write_text(module)
    for line in commands.splitlines():
        outcome = command(*shlex.split(line)[1:], f"tracking.uri={store.uri}")
        assert outcome.code == 0, outcome
    runs = [record(file.parent) for file in tmp_path.rglob("result.json")]
    assert [run["status"] for run in runs] == ["converged"] * 3
    [page] = tmp_path.rglob("*.html")
    assert all(name in page.read_text() for name in ("sega", "rcog", "arcog"))


def test_a_setting_that_asks_for_another_method_is_logged_as_that(tracked, store, experiment):
    words = "problem=federated_minimax", "problem.dimension=8", "problem.clients=3", "output=run"
    tracked(*words, "algorithm=acfeddr", "algorithm.schedule=anderson", "stop.max_passes=2")
    assert tracked("resume=run", "stop.max_passes=4").code == 0
    game, method = rayrbc.problems.federated_minimax(8, clients=3), AcFedDR(schedule="anderson")
    rayrbc.solve_and_log(game, method, max_passes=2, uri=store.uri, experiment=experiment)
    runs = store.runs(experiment)
    assert [run.data.params["algorithm"] for run in runs] == ["feddr_anderson"] * 2
    assert all(run.info.run_name.startswith("feddr_anderson on") for run in runs)
    assert "by acfeddr," in tracked("--config-dir", "run", "algorithm.schedule=arcog").out


def test_the_settings_of_a_plain_class_are_logged_from_python(store, experiment):
    class Damped(rayrbc.BlockMethod):
        def __init__(self, damping):
            self.damping = damping

        def update(self, block, own, shared):
            return block.span, block.evaluate(shared.x)

        def absorb(self, problem, shared, replies):
            for span, values in replies:
                shared.x[span] -= values / self.damping

    game = rayrbc.problems.minimax(40, blocks=8)
    for damping in np.arange(50, 52):
        method = Damped(damping)
        rayrbc.solve_and_log(game, method, max_passes=1, uri=store.uri, experiment=experiment)
    assert {run.data.params["algorithm.damping"] for run in store.runs(experiment)} == {"50", "51"}
