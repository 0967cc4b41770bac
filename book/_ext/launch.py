"""What ``repository.url`` turns on: the Colab and Binder buttons, and the install cell."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import nbformat
from sphinx.application import Sphinx
from sphinx.config import Config

from .._tools import editions, sources

#: Colab opens only what is in a repository, and the committed notebooks have no install cell.
#: So the Pages workflow pushes the site's downloads, which have one, to this branch.
COLAB_BRANCH = "notebooks"


def _configure(app: Sphinx, config: Config) -> None:
    if repository := sources.repository():
        config.html_theme_options.update(repository_url=repository.url, use_repository_button=True)


def _add_buttons(
    app: Sphinx, page: str, template: str, context: dict[str, Any], doctree: object
) -> None:
    repository = sources.repository()
    if not repository or context.get("page_source_suffix") != ".ipynb":
        return
    slug, file = f"{repository.owner}/{repository.name}", f"{Path(page).name}.ipynb"
    colab = f"https://colab.research.google.com/github/{slug}/blob/{COLAB_BRANCH}/{file}"
    binder = f"https://mybinder.org/v2/gh/{slug}/{repository.branch}?urlpath=lab/tree/{page}.ipynb"
    links = [("Colab", colab, "logo_colab.png"), ("Binder", binder, "logo_binder.svg")]
    buttons = [
        {
            "type": "link",
            "text": name,
            "tooltip": f"Open in {name}",
            "icon": f"_static/images/{logo}",
            "url": url,
        }
        for name, url, logo in links
    ]
    context["header_buttons"].insert(
        0,
        {
            "type": "group",
            "tooltip": "Run this chapter online",
            "icon": "fas fa-rocket",
            "buttons": buttons,
            "label": "launch-buttons",
        },
    )


def _write_downloads(app: Sphinx, error: Exception | None) -> None:
    repository = sources.repository()
    if repository and error is None and app.builder.format == "html":
        for download in Path(app.outdir, "_sources").rglob("*.ipynb"):
            nbformat.write(editions.for_download(download, repository), download)


def setup(app: Sphinx) -> None:
    app.connect("config-inited", _configure, priority=100)
    app.connect("html-page-context", _add_buttons, priority=600)  # after the theme's own
    app.connect("build-finished", _write_downloads)
