"""The manual's comparison of a user's method with the papers', as it is printed."""

import re
import shlex
from pathlib import Path

from tests.app.helpers import record

MANUAL = (Path(__file__).parents[2] / "docs" / "extending.md").read_text()


def test_it_is_swept_against_the_built_in_ones_and_reported(command, store, tmp_path):
    section = MANUAL.partition("### Against the papers' methods")[2]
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
