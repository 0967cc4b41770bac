"""Work that is done once: nbval's run serves the site, and an unchanged site is not rebuilt."""

import json
import shutil

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_notebook

from bioreactor_mpc import papers
from book._tools import execute, folders, sources, suite

SPECIMEN = "book/specimen.ipynb"
UNCHANGED = "Nothing has changed"


def kept_outputs(book):
    (entry,) = book.root.glob("_build/cache/*/specimen-*.json")
    return json.loads(entry.read_text(encoding="utf-8"))


def what_is_shown(outputs):
    """For each cell, its printed text, and the kinds and the prose of its other outputs."""
    return [
        (
            "".join("".join(output.get("text", "")) for output in cell),
            [
                (sorted(data), data.get("text/markdown"))
                for data in (output["data"] for output in cell if "data" in output)
            ],
        )
        for cell in outputs
    ]


def test_nbval_leaves_in_the_cache_what_the_build_would(small_book, built_small_book):
    assert " passed" in small_book.task("test", "notebooks")
    tested, built = kept_outputs(small_book), kept_outputs(built_small_book)
    assert what_is_shown(tested) == what_is_shown(built)
    assert '"explorer"' in json.dumps(tested)


def solution(source):
    return new_code_cell(source, metadata={"tags": ["solution"]})


EXPLORER = """
import sys
from bioreactor_mpc.display import Curve, Panel, explore
sys.modules["ipywidgets"] = None
explore(lambda a: [Panel([Curve([0, 1], [0, a])])], caption="A ramp.", alt="A line.", a=[1, 2])
"""


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ([solution("flow = 1"), new_code_cell("flow")], "NameError"),
        ([new_code_cell("flow = 1"), solution("flow = 0"), new_code_cell("1 / flow")], "ZeroDiv"),
        ([new_code_cell(EXPLORER)], "Live sliders need ipywidgets"),
    ],
    ids=["fails for a student", "fails after a solution", "fails only with live sliders"],
)
def test_one_run_finds_a_fault_in_any_use_of_a_notebook(small_book, cells, cause):
    small_book.write(SPECIMEN, nbformat.writes(new_notebook(cells=cells)))
    assert cause in small_book.task("test", "notebooks", status=1)
    assert not list(small_book.root.glob("_build/**/*.json"))


def test_every_notebook_is_tested_before_the_site_is_built():
    jobs = {job.name: job for job in suite.jobs_for(suite.PARTS)}
    assert sorted(jobs["book"].after) == sorted(p.name for p in sources.ROOT.glob("book/*.ipynb"))
    assert {jobs[name].command[0] for name in jobs["book"].after} == {"book._tools.validate"}


def test_the_scorecard_waits_for_every_notebook_that_leaves_a_ledger():
    jobs = {job.name: job for job in execute.jobs_for(sources.notebooks(), "any")}
    notes = {f"{name}-notes.ipynb" for name in papers.names()}
    assert set(jobs["scorecard.ipynb"].after) == set(jobs["index.ipynb"].after) == notes


def test_a_site_is_rebuilt_only_after_a_change(small_book, built_small_book):
    shutil.copytree(built_small_book.root, small_book.root, dirs_exist_ok=True)
    assert UNCHANGED in small_book.task("book")
    page = small_book.root / "_build/html/book/api.html"
    page.unlink()
    assert UNCHANGED not in small_book.task("book")
    assert page.exists()


def test_a_digest_follows_names_and_contents_but_not_hidden_files(tmp_path):
    (page := tmp_path / "page.md").write_text("One")
    seen = [folders.digest(tmp_path)]
    for folder in (".ipynb_checkpoints", "__pycache__"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "page.md").write_text("Two")
    assert folders.digest(tmp_path) == seen[0]
    page.write_text("Two")
    seen.append(folders.digest(tmp_path))
    page.rename(tmp_path / "other.md")
    assert len({*seen, folders.digest(tmp_path)}) == 3
