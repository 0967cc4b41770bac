"""The build, tried on a small book with the real settings."""

import os
import re
import shutil
import signal
import time
from pathlib import Path

import nbformat
import psutil
import pytest
from nbformat.v4 import new_code_cell

from book._tools import build, execute
from book._tools.folders import replacing
from book._tools.sources import BookError

SPECIMEN = "book/specimen.ipynb"
URL = "https://github.com/Owner/name"


def cells(book, name):
    return nbformat.reads(book.read(name), as_version=4).cells


def replace_code(book, source):
    notebook = nbformat.reads(book.read(SPECIMEN), as_version=4)
    notebook.cells[1:] = [new_code_cell(source)]
    book.write(SPECIMEN, nbformat.writes(notebook))


@pytest.fixture
def cached_book(small_book, built_small_book):
    """A book of the test's own, with the outputs of an earlier build."""
    shutil.copytree(built_small_book.root, small_book.root, dirs_exist_ok=True)
    return small_book


def test_outputs_become_prose_figures_cards_and_exercises(built_small_book):
    page = built_small_book.read("_build/html/book/specimen.html")
    in_order = [
        "tip try-this",
        "First α ✓",
        "<p>Then the <em>prose</em>",
        "Last\n",
        'alt="A falling curve."',
        "<strong>Fig. 1, redrawn.</strong>",
        "<table",
        "Claim S2</p>",
        "We find otherwise.</b></summary>",
        "Claim H2</p>",
        "</details>",
        'class="explorer"',
        "<batch-game",
        "Exercise 1: Wash-out at",
        "solution dropdown",
        "Exercise 2: Dilution",
        "✓ Correct.",
    ]
    assert re.search(".*?".join(map(re.escape, in_order)), page, re.S)
    assert "verify" not in page and "not answered yet" not in page
    assert "bokeh.min.js" in page
    assert "bokeh" not in built_small_book.read("_build/html/book/api.html")


def test_the_gallery_shows_the_cover_and_not_the_first_figure(built_small_book):
    page = built_small_book.read("_build/html/book/specimen.html")
    assert re.search(r'<ul class="[^"]*gallery[^"]*">\s*<li><img alt="A plan that moves', page)


def test_without_a_repository_nothing_leads_to_one(built_small_book):
    page = built_small_book.read("_build/html/book/specimen.html")
    assert not re.search(r'href="https?:', page)
    download = built_small_book.read(f"_build/html/_sources/{SPECIMEN}")
    assert download == built_small_book.read(SPECIMEN)


def test_one_setting_turns_on_the_buttons_and_the_install_cell(cached_book):
    cached_book.set_repository(URL)
    cached_book.edit(SPECIMEN, "One of everything", "Other prose")
    assert "running" not in cached_book.task("book")
    page = cached_book.read("_build/html/book/specimen.html")
    assert "Other prose" in page and "%pip" not in page
    assert "colab.research.google.com/github/Owner/name/blob/notebooks/specimen.ipynb" in page
    assert "mybinder.org/v2/gh/Owner/name/main?urlpath=lab/tree/book/specimen.ipynb" in page
    assert "colab" not in cached_book.read("_build/html/book/api.html")
    title, install, *_ = cells(cached_book, f"_build/html/_sources/{SPECIMEN}")
    assert "(https://owner.github.io/name/book/api.html)" in title.source
    assert f'"git+{URL}@main"' in install.source

    cached_book.task("student")
    assert cells(cached_book, "_build/student/specimen.ipynb")[1].source == install.source
    notebook = nbformat.v4.new_notebook(cells=[install])
    execute.run(notebook, {"PIP_NO_INDEX": "1"})
    assert notebook.cells[0].outputs == []  # where the package is present, pip is not called


def test_code_the_package_and_the_pins_each_invalidate_the_cache(small_book, monkeypatch):
    monkeypatch.setattr(execute, "ROOT", small_book.root)
    monkeypatch.setattr(execute, "cache_folder", execute.cache_folder.__wrapped__)  # not remembered
    entries = {execute._entry(small_book.root / SPECIMEN)}
    for name, old, new in [
        (SPECIMEN, "Last", "Latest"),
        ("bioreactor_mpc/_errors.py", "on purpose", "by design"),
        ("requirements.txt", "numpy==", "numpy>="),
    ]:
        small_book.edit(name, old, new)
        entries.add(execute._entry(small_book.root / SPECIMEN))
    assert len(entries) == 4


def test_a_warning_fails_the_build_and_leaves_the_last_site(cached_book):
    cached_book.edit(SPECIMEN, "(api.md)", "(nowhere.md)")
    assert "nowhere.md" in cached_book.task("book", status=1)
    assert "api.html" in cached_book.read("_build/html/book/specimen.html")
    assert not list(cached_book.root.glob("_build/partial-*"))


def test_a_failing_cell_is_shown_and_not_cached(small_book):
    replace_code(small_book, "raise ValueError('no such flow')")
    assert "no such flow" in small_book.task("book", status=1)
    assert not list(small_book.root.glob("_build/**/*.json"))


def test_an_interrupted_build_keeps_nothing_and_stops_its_kernel(small_book, tmp_path):
    mark = tmp_path / "kernel"
    replace_code(
        small_book,
        f"import os, time\nos.mkdir({str(mark)!r} + str(os.getpid()))\ntime.sleep(600)",
    )
    windows = os.name == "nt"
    child = small_book.start("-m", "book._tools", "book", start_new_session=True)
    while not (marks := list(tmp_path.glob("kernel*"))):
        assert child.poll() is None, child.stdout.read()
        time.sleep(0.1)
    kernel = psutil.Process(int(marks[0].name.removeprefix("kernel")))
    if windows:  # which cannot send Ctrl-C to one child alone
        for process in [*psutil.Process(child.pid).children(), child]:
            process.kill()
    else:
        os.killpg(child.pid, signal.SIGINT)
    output = child.communicate()[0]
    assert windows or (child.returncode == 130 and "Traceback" not in output), output
    kernel.wait(timeout=60)
    assert not (small_book.root / "_build" / "html").exists()
    assert not list(small_book.root.glob("_build/**/*.json"))


def test_the_latex_has_stills_wrapping_tables_and_no_folded_code(cached_book):
    (cached_book.root / "_build" / "latex").mkdir()
    script = (
        "from book._tools import build, sources; build.sphinx('latex', sources.BUILD / 'latex', ())"
    )
    cached_book.python("-c", script)
    tex = cached_book.read("_build/latex/bioreactor-mpc.tex")
    assert r"\chapter{A specimen chapter}" in tex and r"\section{Outputs}" in tex
    assert "A still of an explorer. Rate λ (1/h): 1" in tex
    assert "A still of an explorer. Time (h): 3" in tex and "A still of a game" in tex
    assert r"\color{verdictdiffers}We find otherwise." in tex and "Claim H2" not in tex
    assert "Claim S2" in tex and "batch-game" not in tex
    assert re.search(r"\\begin\{longtable\}\{\\X", tex)
    assert r"First α \(\checkmark\)" in tex and "Lower the rate" not in tex


def test_without_tex_the_pdf_says_what_to_install(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(BookError, match="apt-get install latexmk"):
        build.pdf(tmp_path / "book.pdf")


@pytest.mark.parametrize(
    ("log", "complaint"),
    [
        ("Missing character: There is no ⌘ (U+2318) in font FreeSerif!", "lack ⌘"),
        ("! LaTeX Error: File `tabulary.sty' not found.", "apt-get install"),
    ],
)
def test_a_pdf_with_something_missing_is_refused(log, complaint):
    with pytest.raises(BookError, match=complaint):
        build.check_tex_log(log, Path("book.log"))


def test_bad_requests_are_refused_before_anything_runs(small_book):
    assert "On offer: specimen, api" in small_book.task("book", "speciman", status=1)
    small_book.set_repository("example")
    output = small_book.task("book", status=1)
    assert "repository.url" in output and "running" not in output


def test_a_folder_of_other_files_is_never_replaced(tmp_path):
    for _ in range(2):
        with replacing(tmp_path / "site") as folder:
            (folder / "index.html").touch()
    with pytest.raises(BookError, match="would be lost"), replacing(tmp_path):
        pass
    assert (tmp_path / "site" / "index.html").exists()
