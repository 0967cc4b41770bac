"""The book's Sphinx extension.

The notebooks hold plain Markdown, so that they read well in JupyterLab and Colab. This turns their
cell tags, block quotes and outputs into the exercises, cards, figures and sliders of the site and
the PDF.
"""

from __future__ import annotations

from typing import Any

from sphinx.application import Sphinx

from . import api, exercises, explorers, figures, gallery, launch, markup, notebooks, pdf


def setup(app: Sphinx) -> dict[str, Any]:
    for module in (api, exercises, explorers, figures, gallery, launch, markup, notebooks, pdf):
        module.setup(app)
    return {"parallel_read_safe": False}
