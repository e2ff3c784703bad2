"""The tutorials work when followed to the letter. `make test-wheel` does so with the wheel."""

import os
import sys
from pathlib import Path

import pytest

from tests.manual.tutorials import follow

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


@pytest.fixture
def environment(monkeypatch):
    """That of a reader who has activated this virtual environment, or the one with the wheel."""
    wheel = os.environ.get("WHEEL_VENV")
    programs = Path(wheel, "bin").absolute() if wheel else Path(sys.executable).parent
    if wheel:  # the other tests leave out the quick first run, which a new reader gets
        monkeypatch.delenv("RAYRBC_COMPILER")
    return os.environ | {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": "" if wheel else str(ROOT),
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_a_tutorial_can_be_followed(page, tmp_path, environment):
    assert follow(page.read_text(), tmp_path, environment)


def test_the_blocks_of_a_page_build_on_each_other(tmp_path, environment):
    page = (
        "<!-- not run: it fails -->\n```sh\nfalse\n```\n```text\nnever printed\n```\n"
        "Save this as `own/word.txt`:\n\n```text\none\n```\n"
        "```sh\nexport WORD=$(cat own/word.txt)\n```\n"
        "```sh\necho $WORD two   three | tee said.txt\n```\n```text\none  ... three\n```\n"
        "<!-- exit code: 3 -->\n```sh\n(exit 3)\n```\n"
        "```python\nblock = open('said.txt').read().split()\n```\n"
        "```python\nprint(*block, sep='\\n')\n```\n```text\none\nthree\n```\n"
    )
    assert follow(page, tmp_path, environment) == 5


@pytest.mark.parametrize(
    ("page", "complaint"),
    [
        ("```sh\nls absent\ntrue\n```", "absent"),
        ("```python\n1 / 0\n```", "ZeroDivisionError"),
        ("```sh\necho 12\n```\n```text\n1\n```", "Expected"),
        ("```sh\necho 1; echo 2\n```\n```text\n2\n1\n```", "Expected"),
        ("```bash\ntrue\n```", "neither"),
    ],
)
def test_a_wrong_page_fails(page, complaint, tmp_path, environment):
    with pytest.raises(AssertionError, match=complaint):
        follow(page, tmp_path, environment)
