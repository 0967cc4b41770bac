"""What the PDF needs that the site does not: fonts, column widths, and no folded code."""

from __future__ import annotations

import re
from html import unescape
from importlib.resources import files
from pathlib import Path
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.config import Config
from sphinx.transforms.post_transforms import SphinxPostTransform
from sphinx_exercise.nodes import is_extension_node

_LINE = 96  # characters of a table across the page
_PADDING = 3  # characters between two columns
_CODE_FONTS = [f"DejaVuSansMono{face}.ttf" for face in ("", "-Bold", "-Oblique", "-BoldOblique")]
_VERDICT_LINE = re.compile(
    r'<details class="verdict-line (?P<verdict>\w+)"><summary>'
    r"<b>(?P<mark>.*?)</b>(?P<claim>.*)<b>(?P<words>.*?)</b>"
)
_LOOKS = (
    "TitleColor={HTML}{17405C}, InnerLinkColor={HTML}{0072B2}, OuterLinkColor={HTML}{0072B2}, "
    "VerbatimColor={HTML}{F5F6F7}, verbatimwithframe=false, verbatimhintsturnover=false, "
    "div.note_title-background-TeXcolor={HTML}{E6F0F6}, div.note_border-TeXcolor={HTML}{B5CBD9}, "
    "div.note_background-TeXcolor={HTML}{FFFFFF}, div.note_title-icon={}"
)


def _configure(app: Sphinx, config: Config) -> None:
    # matplotlib brings a font for code that has Greek and most mathematical signs.
    fonts = files("matplotlib") / "mpl-data" / "fonts" / "ttf"
    config.latex_additional_files = [str(fonts / name) for name in _CODE_FONTS]
    config.latex_use_xindy = config.latex_domain_indices = False
    config.latex_toplevel_sectioning = "chapter"
    config.latex_table_style = ["booktabs"]
    config.latex_elements = {
        "papersize": "a4paper",
        "pointsize": "11pt",
        "extraclassoptions": "oneside,openany",
        "figure_align": "H",
        "fncychap": "",
        "fontpkg": "",
        "fvset": r"\fvset{fontsize=\small}",
        "tableofcontents": r"\renewcommand{\contentsname}{Contents}\sphinxtableofcontents",
        "makeindex": "",
        "printindex": "",
        "sphinxsetup": f"hmargin=25mm, vmargin=26mm, verbatimforcewraps=true, {_LOOKS}",
        "preamble": Path(__file__).with_name("preamble.tex").read_text(encoding="utf-8"),
    }


class _ForPaper(SphinxPostTransform):
    default_priority = 500
    formats = ("latex",)

    def run(self, **kwargs: Any) -> None:
        _make_first_page_a_chapter(self.document)
        for cell in list(self.document.findall(nodes.container)):
            if cell.get("nb_element") == "cell_code_source" and cell.parent.get("hide_mode"):
                cell.parent.remove(cell)
        for raw in list(self.document.findall(nodes.raw)):
            if line := _VERDICT_LINE.match(raw.astext()):
                _keep_only_the_line(raw, line)
        for image in self.document.findall(nodes.image):
            if "output-figure" in image.parent["classes"]:
                image["width"] = "82%"
        for raw in list(self.document.findall(nodes.raw)):
            if verdict := re.fullmatch(r'<span class="verdict (\w+)">', raw.astext()):
                words = raw.parent[raw.parent.index(raw) + 1 :]
                bold = next(node for node in words if isinstance(node, nodes.strong))
                colour = "verdict" + verdict[1].replace("_", "")
                bold.insert(0, nodes.raw("", rf"\color{{{colour}}}", format="latex"))
        for table in self.document.findall(nodes.table):
            _wrap_cells(table)


def _keep_only_the_line(opening: nodes.raw, line: re.Match[str]) -> None:
    """A one-line verdict without its folded card, which the replication notes print."""
    siblings = opening.parent
    del siblings[siblings.index(opening) + 1]
    colour = rf"\color{{verdict{line['verdict'].replace('_', '')}}}"
    mark, words = (
        nodes.strong("", "", nodes.raw("", colour, format="latex"), nodes.Text(unescape(text)))
        for text in line.group("mark", "words")
    )
    opening.replace_self(nodes.paragraph("", "", mark, nodes.Text(unescape(line["claim"])), words))


def _make_first_page_a_chapter(document: nodes.document) -> None:
    """Sphinx would drop the start page's title, and make a chapter of each of its sections."""
    book = next(iter(document.findall(nodes.section)))
    contents = [
        node for node in book.findall(nodes.compound) if "toctree-wrapper" in node["classes"]
    ]
    for node in contents:
        node.parent.remove(node)
    chapter = nodes.section("", *book.children)
    book[:] = [book[0].deepcopy(), chapter, *contents]


def _wrap_cells(table: nodes.table) -> None:
    """Share the line out as a browser does: room for each longest word, then by length of text."""
    rows = [[_printed(cell) for cell in row.children] for row in table.findall(nodes.row)]
    columns = list(zip(*rows, strict=True))
    wanted = [max(map(len, column)) + _PADDING for column in columns]
    if sum(wanted) > 0.8 * _LINE:
        least = [max(map(len, " ".join(["x", *column]).split())) + _PADDING for column in columns]
        spare, more = max(_LINE - sum(least), 0), max(sum(wanted) - sum(least), 1)
        for spec, low, high in zip(table.findall(nodes.colspec), least, wanted, strict=True):
            spec["colwidth"] = round(low + spare * (high - low) / more)
        table["classes"].append("colwidths-given")
    # A table that may break across pages cannot stand in a frame.
    if len(rows) > 6 and not _framed(table):
        table["classes"].append("longtable")


def _printed(cell: nodes.Node) -> str:
    """Text about as long as the cell is in print."""
    if isinstance(cell, nodes.raw):
        return ""
    if isinstance(cell, nodes.math):
        return re.sub(
            r"\\[A-Za-z]+", "x", re.sub(r"\\(math|text)[a-z]*|[{}^_ ]", "", cell.astext())
        )
    if isinstance(cell, nodes.literal):
        return "x" * round(1.15 * len(cell.astext()))
    return "".join(map(_printed, cell.children)) if cell.children else cell.astext()


def _framed(node: nodes.Element) -> bool:
    parent = node.parent
    return parent is not None and (
        isinstance(parent, nodes.Admonition) or is_extension_node(parent) or _framed(parent)
    )


def setup(app: Sphinx) -> None:
    app.connect("config-inited", _configure)
    app.add_post_transform(_ForPaper)
