"""A short deck for each chapter, made of its cells with the tag ``slide`` and their outputs."""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from nbformat import NotebookNode

from bioreactor_mpc.display._show import METADATA

from .._ext import explorers, figures, gallery, markup
from . import execute, sources
from .folders import replacing
from .sources import ROOT, BookError

_DECK = Path(__file__).with_name("deck")
_HEADING = re.compile(r"^#+ (.+)$", re.M)
_EVIDENCE = re.compile(
    r"<details (class=.verdict-line.*?>)\s*<summary>(.*?)</summary>.*?</details>", re.S
)
_MATHS_AND_MARKS = re.compile(rf'<span class="math inline">[^<]*</span>{markup.PUNCTUATION}')


@dataclass
class Slide:
    """The parts of a slide, each as HTML."""

    title: str
    figure: str = ""
    words: list[str] = field(default_factory=list)


def write(target: Path, names: Sequence[str] = ()) -> None:
    """Write the decks of the named chapters, or of all that have slides, and an index."""
    pages = sources.pages(*names)
    chapters = [page for page in pages if has_slides(page)]
    if bare := [page.stem for page in pages if page not in chapters and (names or not chapters)]:
        raise BookError(f"The page {bare[0]!r} has no cell with the tag 'slide'.")
    templates = jinja2.Environment(loader=jinja2.FileSystemLoader(_DECK), trim_blocks=True)
    with replacing(target) as folder:
        execute.refresh(chapters)
        decks = []
        for path in chapters:
            notebook = execute.with_outputs(path)
            slides, cover = deck(notebook, path.name), gallery.cover(notebook)
            page = templates.get_template("deck.html").render(slides=slides)
            (folder / f"{path.stem}.html").write_text(page, encoding="utf-8")
            decks.append((path.stem, slides, _image(cover) if cover else ""))
        index = templates.get_template("index.html").render(decks=decks)
        (folder / "index.html").write_text(index, encoding="utf-8")
        _copy_static(folder / "_static")


def has_slides(path: Path) -> bool:
    cells = sources.read(path).cells if path.suffix == ".ipynb" else []
    return any("slide" in sources.tags(cell) for cell in cells)


def deck(notebook: NotebookNode, name: str) -> list[Slide]:
    """The title slide, then each tagged cell under the nearest heading above it."""
    slides, title = [], ""
    for number, cell in enumerate(notebook.cells, start=1):
        tagged = "slide" in sources.tags(cell)
        if cell.cell_type == "markdown":
            headings = [_MARKDOWN.renderInline(text) for text in _HEADING.findall(cell.source)]
            text = cell.source
            if _HEADING.match(text):
                title, text = headings[0], text.partition("\n")[2]
            if tagged or number == 1:
                slides.append(Slide(title, words=[_html(text)] if tagged else []))
            title = headings[-1] if headings else title
        elif tagged and not cell.outputs:
            raise BookError(f"{name}: cell {number} has the tag 'slide', but no output to show.")
        elif tagged:
            slides += _of_outputs(cell.outputs, title)
    return slides


def _of_outputs(outputs: Sequence[NotebookNode], title: str) -> Iterator[Slide]:
    """One slide, or one for each figure if there are several."""
    slide = Slide(title)
    for output in outputs:
        data = output.get("data", {})
        if figures.is_picture(output):
            if slide.figure:
                yield slide
                slide = Slide(title)
            slide.figure = _figure(output)
        elif text := data.get("text/markdown") or data.get("text/latex"):
            slide.words.append(_html(text))
        else:
            slide.words.append(f"<pre>{escape(output.get('text') or data['text/plain'])}</pre>")
    yield slide


def _figure(output: NotebookNode) -> str:
    if data := output.metadata[METADATA].get("explorer"):
        return explorers.html(data, output.metadata["image/png"]["alt"])
    return output.data.get("text/html") or _image(output)  # a game brings its own HTML


def _image(output: NotebookNode) -> str:
    alt = escape(output.metadata["image/png"]["alt"])
    return f'<img src="data:image/png;base64,{output.data["image/png"]}" alt="{alt}">'


def _html(markdown: str) -> str:
    """A deck stands alone, so links to pages become words, and a verdict loses its card."""
    text = sources.PAGE_LINK.sub(r"\g<text>", markdown)
    html = _MARKDOWN.render(_EVIDENCE.sub(r"<p \1\2</p>", text))
    return _MATHS_AND_MARKS.sub(r'<span class="tied">\g<0></span>', html)


def _for_mathjax(tex: str, options: dict[str, Any]) -> str:
    return rf"\[{escape(tex)}\]" if options["display_mode"] else rf"\({escape(tex)}\)"


_MARKDOWN = MarkdownIt().enable("table").use(dollarmath_plugin, renderer=_for_mathjax)


def _copy_static(folder: Path) -> None:
    shutil.copytree(ROOT / "book" / "_static", folder)
    shutil.copytree(_DECK, folder, ignore=shutil.ignore_patterns("*.html"), dirs_exist_ok=True)
    mathjax = files("sphinx-mathjax-offline") / "static" / "mathjax"
    shutil.copytree(str(mathjax), folder / "mathjax")
    explorers.copy_bokeh(folder)
