"""The student edition as it is handed out: outside the checkout, with the package installed."""

import re

import pytest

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


def require_clean_and_unanswered(cells):
    for cell in cells:
        assert all(output.get("name") != "stderr" for output in cell.outputs), cell.outputs
        if sources.role(cell) == "exercise-stub":
            assert "not answered yet" in cell.outputs[-1].text


@every_notebook
def test_it_runs_from_top_to_bottom(edition, path):
    """The build runs these very cells first, in this order, and the solutions only after them."""
    ran = [*filter(sources.for_students, sources.code_cells(execute.with_outputs(path)))]
    handed_out = sources.code_cells(sources.read(edition / path.name))
    assert [c.source for c in handed_out if c.id != "install"] == [c.source for c in ran]
    require_clean_and_unanswered(ran)


def test_it_needs_no_checkout(edition):
    notebook = sources.read(edition / "primer.ipynb")
    execute.run(notebook, {"PYTHONPATH": ""})
    require_clean_and_unanswered(sources.code_cells(notebook))
