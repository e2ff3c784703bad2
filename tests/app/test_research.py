"""The tutorial for researchers, as it is printed."""

import csv
import re
import shlex
from pathlib import Path

import numpy as np

from tests.app.helpers import record

PAGE = (Path(__file__).parents[2] / "docs" / "research.md").read_text()
TUTORIAL = PAGE.partition("## Keeping it fair")[0]
REPORT = Path("multirun/momentum/report")


def rows_of(file):
    with open(file, encoding="utf-8") as lines:
        return list(csv.DictReader(lines))


def work_to_the_distance(folder):
    rows = rows_of(folder / "history.csv")
    return next(float(row["work"]) for row in rows if float(row["distance"]) <= 1e-6)


def test_it_ends_in_the_figure_and_the_table_that_it_shows(command, store, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
    for name, text in re.findall(r"`([\w/]+\.(?:py|yaml))`[^`]*```\w+\n(.*?)```", TUTORIAL, re.S):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    for line in re.findall(r"```sh\nrayrbc (.*?)\n```", TUTORIAL):
        outcome = command(*shlex.split(line))
        assert (outcome.code, "Note:" in outcome.out) == (0, False), outcome

    for name in re.findall(r"`([\w/-]+\.(?:pdf|tex|csv|html))`", TUTORIAL):
        assert (REPORT / name).stat().st_size
    assert Path("reports/momentum/figures/residual-iterations.svg").exists()
    printed = re.findall(r"^\| (.* ± .*) \|$", TUTORIAL, re.M)
    written = re.findall(r"^(.* \$\\pm\$ .*) \\\\$", (REPORT / "table.tex").read_text(), re.M)
    assert len(printed) == 3
    assert written == [row.replace("|", "&").replace("±", r"$\pm$") for row in printed]

    # The whole grid ran on the seed that chooses, and only its best on the five that are shown.
    folders = [file.parent for file in REPORT.parent.glob("RCFA*/result.json")]
    choosing = [one for one in folders if "seed100" in one.name]
    solved = [one for one in choosing if record(one)["status"] == "converged"]
    shown = [one for one in folders if one not in choosing]
    assert (len(choosing), len(shown)) == (3, 5)
    assert all("step-0.12" in one.name for one in (min(solved, key=work_to_the_distance), *shown))
    mean = rows_of(REPORT / "table.csv")[1]["mean work until distance <= 1e-6"]
    assert float(mean) == np.mean([work_to_the_distance(one) for one in shown])
    stored = rows_of("reports/momentum/table.csv")
    assert [(row["setting"], row["runs"]) for row in stored] == [("step=0.12", "5")] * 3
