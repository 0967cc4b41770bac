"""The book's source files and settings, and the conventions of its notebooks."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nbformat
import yaml
from nbformat import NotebookNode

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "_build"

#: The tags of an exercise's cells, in their order.
EXERCISE_TAGS = ("exercise", "exercise-check", "exercise-stub", "solution", "exercise-test")
EXERCISE_HEADING = re.compile(
    r"### Exercise (?P<number>\d+): (?P<title>[^\n]+)\n\n"
    r"\*(?P<kind>derive|code|explore|criticise) · (?:easy|medium|hard) · \d+ min\*\n"
)
#: A Markdown link to another page of the book.
PAGE_LINK = re.compile(r"\[(?P<text>[^\[\]]+)\]\((?P<page>[\w-]+\.(?:ipynb|md))\)")


class BookError(Exception):
    """A task cannot be done. The message says why, and needs no traceback."""


@dataclass(frozen=True)
class Repository:
    """Where the book is published on GitHub."""

    owner: str
    name: str
    branch: str

    @property
    def url(self) -> str:
        return f"https://github.com/{self.owner}/{self.name}"

    def page_url(self, page: str) -> str:
        """The address on GitHub Pages of a page such as ``"primer.ipynb"``."""
        host = f"{self.owner.lower()}.github.io"
        site = host if self.name.lower() == host else f"{host}/{self.name}"
        return f"https://{site}/book/{Path(page).stem}.html"


def repository() -> Repository | None:
    """The repository that ``_config.yml`` names, if it names one."""
    setting = _yaml("_config.yml")["repository"]
    if not setting["url"]:
        return None
    match = re.fullmatch(r"https://github\.com/([\w-]+)/([\w.-]+?)(?:\.git)?/?", setting["url"])
    if not match:
        raise BookError(
            "repository.url in _config.yml must be empty or https://github.com/OWNER/NAME, "
            f"not {setting['url']!r}. Colab opens notebooks from GitHub only."
        )
    return Repository(match[1], match[2], setting["branch"])


def pages(*names: str) -> list[Path]:
    """The source files of the named pages, or of all, in the order of ``_toc.yml``."""
    toc = _yaml("_toc.yml")
    listed = [toc["root"]]
    for chapter in (item for part in toc["parts"] for item in part["chapters"]):
        listed += [chapter["file"], *(page["file"] for page in chapter.get("sections", []))]
    stems = {Path(entry).name: ROOT / entry for entry in listed}
    wanted = [Path(name).stem for name in names] or list(stems)
    if unknown := [name for name in wanted if name not in stems]:
        raise BookError(f"There is no page {unknown[0]!r}. On offer: {', '.join(stems)}.")
    return [_source(stem) for name, stem in stems.items() if name in wanted]


def notebooks(*names: str) -> list[Path]:
    """The notebooks among `pages`. Those that gather the others' verdicts come last."""
    return sorted((page for page in pages(*names) if page.suffix == ".ipynb"), key=reads_ledgers)


def reads_ledgers(path: Path) -> bool:
    return any("scorecard(" in cell.source for cell in code_cells(read(path)))


def read(path: Path) -> NotebookNode:
    try:
        return nbformat.read(path, as_version=4)
    except (ValueError, nbformat.ValidationError) as error:
        raise BookError(f"{path.name} is not a valid notebook: {error}") from None


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def tags(cell: NotebookNode) -> list[str]:
    return cell.metadata.get("tags", [])


def role(cell: NotebookNode) -> str | None:
    """The cell's part in an exercise: one of `EXERCISE_TAGS`, or None."""
    return next((tag for tag in tags(cell) if tag in EXERCISE_TAGS), None)


def for_students(cell: NotebookNode) -> bool:
    """Whether the student edition keeps the cell."""
    return role(cell) not in ("solution", "exercise-test")


def _source(stem: Path) -> Path:
    for suffix in (".ipynb", ".md"):
        if stem.with_suffix(suffix).exists():
            return stem.with_suffix(suffix)
    raise BookError(f"_toc.yml lists {stem.name}, but book/ has no such notebook or Markdown page.")


def _yaml(name: str) -> Any:
    return yaml.safe_load((ROOT / name).read_text(encoding="utf-8"))
