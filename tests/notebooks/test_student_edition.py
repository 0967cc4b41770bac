"""The student edition as it is handed out: outside the checkout, with the package installed."""

import re

import pytest

from bioreactor_mpc.papers._study import LEDGER_FOLDER
from book._tools import editions, execute, sources

every_notebook = pytest.mark.parametrize("path", sources.notebooks(), ids=lambda path: path.stem)


@pytest.fixture(scope="module")
def edition(tmp_path_factory):
    folder = tmp_path_factory.mktemp("edition") / "student"
    editions.write_student_edition(folder)
    return folder


@every_notebook
def test_the_solutions_are_gone_and_nothing_else_is(edition, path):
    handed_out = sources.read(edition / path.name).cells
    texts, ids = [cell.source for cell in handed_out], [cell.id for cell in handed_out]
    for cell in sources.read(path).cells:
        if sources.role(cell) in ("solution", "exercise-test"):
            assert cell.source not in texts
        else:
            assert cell.id in ids


def test_links_resolve_and_no_directive_is_left(edition):
    for path in edition.iterdir():
        text = path.read_text(encoding="utf-8")
        assert "```{" not in text, path.name
        for target in re.findall(r"\]\(([\w./-]+\.(?:md|ipynb))[)#]", text):
            assert (edition / target).exists(), f"{path.name} links to {target}"


@every_notebook
def test_it_runs_from_top_to_bottom(edition, path):
    notebook = sources.read(edition / path.name)
    execute.run(notebook, {LEDGER_FOLDER: str(edition.parent / "ledgers"), "PYTHONPATH": ""})
    for cell in sources.code_cells(notebook):
        assert all(output.get("name") != "stderr" for output in cell.outputs), cell.outputs
        if sources.role(cell) == "exercise-stub":
            assert "not answered yet" in cell.outputs[-1].text
