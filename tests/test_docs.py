"""The manual's Python examples run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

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


@pytest.mark.parametrize("code", EXAMPLES)
def test_an_example_runs(code, tmp_path, monkeypatch, caplog):
    if "import torch" in code:
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    exec(code, {"__name__": "__main__"})
    assert "max_passes" in code or "Not converged" not in caplog.text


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
