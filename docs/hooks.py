"""MkDocs hooks: pages from outside docs/, the list of the command's keys, and docstrings' links."""

import re
from collections.abc import Iterator
from pathlib import Path

import yaml
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Give the site the repository's layout, so that the same links work in both.

    It holds the pages in docs/, and each file that they or the README lead to.
    """
    of_the_theme = [file for file in files if file.src_dir != config.docs_dir]
    found, pages = set(), [ROOT / "README.md", *Path(config.docs_dir).rglob("*.md")]
    pages += Path(config.docs_dir).glob("*.css")
    while pages:
        if (page := pages.pop()) not in found:
            found.add(page)
            pages += _linked_from(page)
    paths = sorted(file.relative_to(ROOT).as_posix() for file in found)
    own = [File(path, str(ROOT), config.site_dir, config.use_directory_urls) for path in paths]
    return Files([*of_the_theme, *own])


def _linked_from(page: Path) -> list[Path]:
    links = re.findall(r"\]\(([^)#\s]+)", page.read_text()) if page.suffix == ".md" else []
    return [file for link in links if (file := (page.parent / link).resolve()).is_file()]


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    if page.file.src_uri != "docs/reference/keys.md":
        return markdown
    return markdown.replace("## Reports", "\n\n".join([*_keys(), "## Reports"]))


def on_page_content(html: str, page: Page, **_: object) -> str:
    """Docstrings name pages by their paths, which suits `help`. Make those links."""
    if not page.file.src_uri.startswith("docs/reference/"):
        return html
    return re.sub(r"(?<=[\s>])docs/(\w+)\.md", r'<a href="../\1.html">\g<0></a>', html)


def _keys() -> Iterator[str]:
    common = (ROOT / "conf" / "config.yaml").read_text()
    yield "## Common keys"
    yield f"```yaml\n{common[common.index('seed:') :]}```"
    for group in ("problem", "algorithm", "sampling"):
        yield f"## {group}"
        for file in sorted((ROOT / "conf" / group).glob("*.yaml")):
            description, *lines = file.read_text().splitlines()
            target = yaml.safe_load(file.read_text())["_target_"]
            yield f"### {group}={file.stem}"
            yield f"{description.lstrip('# ')}. See [`{target}`][{target}]."
            if keys := "".join(f"  {line}\n" for line in lines if not line.startswith("_target_")):
                yield f"```yaml\n{group}:\n{keys}```"
