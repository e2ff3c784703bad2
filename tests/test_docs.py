"""The manual's Python examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

from rayrbc.run.loop import Loop
from tests.manual.names import public_methods, public_names

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = sorted([*ROOT.glob("*.md"), ROOT / "jobs" / "README.md", *DOCS.rglob("*.md")])
EXAMPLES = [
    pytest.param(code, id=f"{page.stem}-{number}")
    for page in PAGES
    if page.parent != DOCS / "tutorials"  # whose blocks build on each other
    for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text(), re.S), 1)
]


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Runs an example. A solve that fails raises nothing, so its status is looked at too."""
    statuses, solve = set(), Loop.run

    def watched(loop):
        result = solve(loop)
        statuses.add(result.status)
        return result

    def run(code):
        exec(code, {"__name__": "__main__"})
        for status in statuses & {"diverged", "stalled", "infeasible", "unbounded"}:
            assert status in code, f"A run ended as {status}."
        assert "max_passes" in code or "Not converged" not in caplog.text

    monkeypatch.setattr(Loop, "run", watched)
    monkeypatch.chdir(tmp_path)
    return run


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs(code, run):
    if "import torch" in code:
        pytest.importorskip("torch")
    run(code)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [("methods.RCFA(step=100.0)", "ended as diverged"), ("max_iterations=1", "Not converged")],
)
def test_an_example_whose_run_fails_is_noticed(arguments, complaint, run):
    with pytest.raises(AssertionError, match=complaint):
        run(f"from rayrbc import *; solve(problems.minimax(20, blocks=5), {arguments})")


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.S | re.M)


def anchors(page):
    """Those of its headings, and of the docstrings that the site puts in for `::: NAME`."""
    titles = re.findall(r"^#+ (.*)", prose(page), re.M)
    found = {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}
    for name, members in re.findall(r"^::: (.*)(?:\n.*?members: \[(.*?)\])?", prose(page), re.M):
        found |= {name, *(f"{name}.{member}" for member in re.findall(r"\w+", members))}
    return found


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", prose(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_reference_has_every_public_name():
    listed = set().union(*map(anchors, (DOCS / "reference").glob("*.md")))
    assert {*public_names(), *public_methods()} - listed == set()


def test_the_pages_that_the_source_names_exist():
    for file in (ROOT / "rayrbc").rglob("*.py"):
        for page in re.findall(r"\bdocs/[\w/]+\.md", file.read_text()):
            assert (ROOT / page).exists(), file


def test_the_menu_of_the_site_has_each_page_once():
    menu = (ROOT / "mkdocs.yml").read_text().partition("\nnav:")[2]
    assert sorted(ROOT / page for page in re.findall(r"\S+\.md", menu)) == PAGES
