"""The site and the PDF. After any change Sphinx starts afresh, from the notebooks' kept outputs."""

from __future__ import annotations

import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from bioreactor_mpc._files import write_whole

from . import execute, sources
from .folders import digest, replacing
from .sources import ROOT, BookError

PDF_NAME = "bioreactor-mpc.pdf"
_STAMP = ".built-from"
_INSTALL_TEX = """\
On Debian or Ubuntu:
  sudo apt-get install latexmk texlive-xetex texlive-latex-recommended texlive-latex-extra \\
    texlive-fonts-recommended tex-gyre fonts-texgyre-math fonts-freefont-otf
On macOS install MacTeX, and on Windows TeX Live."""


def site(target: Path, names: Sequence[str] = ()) -> None:
    """Build the named pages, or the whole book, as HTML, unless `target` is that already."""
    # Taken first, so that an edit during the build counts as a change the next time.
    written = digest(ROOT / "book", ROOT / "_config.yml", ROOT / "_toc.yml")

    def state(folder: Path) -> str:
        cache = execute.cache_folder()
        return "\n".join([written, cache.name, digest(cache), digest(folder), *names])

    stamp = target / _STAMP
    if stamp.is_file() and stamp.read_bytes() == state(target).encode():
        print("Nothing has changed since the last build.")
        return
    with replacing(target) as folder:
        sphinx("html", folder, names)
        (folder / _STAMP).write_bytes(state(folder).encode())


def pdf(target: Path, names: Sequence[str] = ()) -> None:
    """Build the named pages, or the whole book, as a PDF. Its LaTeX stays in ``_build/latex``."""
    if missing := [tool for tool in ("latexmk", "xelatex") if not shutil.which(tool)]:
        raise BookError(f"The PDF needs {' and '.join(missing)}.\n{_INSTALL_TEX}")
    if target.suffix != ".pdf":
        raise BookError(f"The name of the PDF must end in .pdf, unlike {target}.")
    latex = sources.BUILD / "latex"
    with replacing(latex) as folder:
        sphinx("latex", folder, names)
    print("Typesetting", flush=True)
    made = latex / PDF_NAME
    command = ["latexmk", "-xelatex", "-interaction=nonstopmode", "-halt-on-error", made.stem]
    status = subprocess.run(command, cwd=latex, capture_output=True).returncode
    log = made.with_suffix(".log")
    check_tex_log(log.read_text("utf-8", "replace") if log.exists() else "", log)
    if status:
        raise BookError(f"latexmk failed; see {log}.\n{_INSTALL_TEX}")
    target.parent.mkdir(parents=True, exist_ok=True)
    write_whole(target, made.read_bytes())


def check_tex_log(text: str, path: Path) -> None:
    """Raise if TeX met an error, or dropped a character that its font lacks."""
    if error := re.search(r"^! .*(?:\n.*){0,8}", text, re.M):
        advice = _INSTALL_TEX if re.search("not found|cannot be", error[0]) else ""
        raise BookError(f"TeX stopped; see {path}.\n{error[0]}\n{advice}".rstrip())
    if lost := sorted(set(re.findall(r"Missing character: There is no (\S+)", text))):
        raise BookError(
            f"The PDF's fonts lack {' '.join(lost)}; see {path}. "
            "Write maths instead, or give a stand-in in book/_ext/preamble.tex."
        )


def sphinx(builder: str, folder: Path, names: Sequence[str]) -> None:
    """Run the stale notebooks, then Sphinx, with warnings as errors. Scratch is above `folder`."""
    from jupyter_book.sphinx import build_sphinx

    sources.repository()  # a mistyped address is refused before the long part
    execute.refresh(sources.notebooks(*names))
    settings: dict[str, Any] = {
        "external_toc_path": (ROOT / "_toc.yml").as_posix(),
        "latex_individualpages": False,
    }
    if names:
        first, *rest = (f"book/{page.stem}" for page in sources.pages(*names))
        toc = {"root": first, **({"entries": [{"file": name} for name in rest]} if rest else {})}
        (folder.parent / "toc.yml").write_text(yaml.safe_dump(toc), encoding="utf-8")
        settings["external_toc_path"] = (folder.parent / "toc.yml").as_posix()
        settings["include_patterns"] = [f"book/{page.name}" for page in sources.pages(*names)]
        settings["suppress_warnings"] = ["myst.xref_missing"]  # links to the pages left out
    else:
        execute.prune()
    print("Writing the pages", flush=True)
    outcome = build_sphinx(
        ROOT,
        folder,
        noconfig=True,
        path_config=ROOT / "_config.yml",
        confoverrides=settings,
        builder=builder,
        warningiserror=True,
        keep_going=True,
        quiet=True,
    )
    if isinstance(outcome, KeyboardInterrupt):
        raise outcome
    if outcome != 0:
        raise BookError(
            "Sphinx met the problems above. In a notebook, line 120003 means cell 12, line 3, "
            "counting each output as a cell."
        )
