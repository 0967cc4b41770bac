"""Plain Markdown dressed up: block quotes with a bold lead as cards, and prose in tables."""

from __future__ import annotations

import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform
from sphinx.transforms.post_transforms import SphinxPostTransform

#: The theme's classes for each kind of lead; any other is a note.
_CLASSES = {"Try this": ["tip", "try-this"], "Pitfall": ["warning"], "Claim": ["claim"]}
_PROSE_CHARACTERS = 45
_EXPLANATIONS = ("Meaning", "Why")  # titles of a last column
PUNCTUATION = r"[.,;:?)]+"


class _Cards(SphinxTransform):
    default_priority = 400

    def apply(self, **kwargs: Any) -> None:
        for quote in list(self.document.findall(nodes.block_quote)):
            opening = quote.children[0] if quote.children else None
            if not isinstance(opening, nodes.paragraph):
                continue
            lead = next((child for child in opening.children if child.astext()), None)
            if not isinstance(lead, nodes.strong):
                continue
            opening.remove(lead)
            if not opening.astext().strip():
                quote.remove(opening)
            if isinstance(last := lead.children[-1], nodes.Text):
                lead[-1] = nodes.Text(last.rstrip(".:"))
            kinds = (names for key, names in _CLASSES.items() if lead.astext().startswith(key))
            title = nodes.title("", "", *lead.children)
            card = nodes.admonition("", title, *quote.children, classes=next(kinds, ["note"]))
            quote.replace_self(card)


class _ProseCells(SphinxTransform):
    """Mark the table cells that hold sentences, which a phone must not squeeze to a word a line."""

    default_priority = 400

    def apply(self, **kwargs: Any) -> None:
        for cell in self.document.findall(nodes.entry):
            words = [text for text in cell.findall(nodes.Text) if text.parent.tagname != "raw"]
            if len("".join(words)) > _PROSE_CHARACTERS:
                cell["classes"].append("prose")
        for head in self.document.findall(nodes.thead):
            titles = [cell.astext() for cell in head.findall(nodes.entry)]
            if len(titles) > 2 and titles[-1] in _EXPLANATIONS:
                head.parent.parent["classes"].append("explained")


class _TiedPunctuation(SphinxPostTransform):
    """Keep a full stop or a comma with the maths before it. A browser would wrap it by itself."""

    default_priority = 400
    formats = ("html",)

    def run(self, **kwargs: Any) -> None:
        for maths in list(self.document.findall(nodes.math)):
            line = maths.parent
            at = line.index(maths)
            after = line[at + 1] if at + 1 < len(line) else None
            if isinstance(after, nodes.Text) and (marks := re.match(PUNCTUATION, after)):
                tied = nodes.inline(
                    "", "", maths.deepcopy(), nodes.Text(marks[0]), classes=["tied"]
                )
                line[at : at + 2] = [tied, nodes.Text(after[marks.end() :])]


def setup(app: Sphinx) -> None:
    # Or the theme's icon script searches each new piece of maths, for a quarter of a page's load.
    app.add_js_file(None, body="window.FontAwesomeConfig = { observeMutations: false };")
    app.add_post_transform(_TiedPunctuation)
    app.add_transform(_ProseCells)
    app.add_transform(_Cards)
