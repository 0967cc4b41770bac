"""What lets one file serve JupyterLab, Colab, the site, the PDF and the student edition."""

import ast
import re

import nbformat
import pytest

from bioreactor_mpc import papers
from book._tools import sources

NOTEBOOKS = sorted((sources.ROOT / "book").glob("*.ipynb"))
PAPERS = papers.names()
every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def chapter(name):
    return sources.read(sources.ROOT / "book" / f"{name}.ipynb")


def prose(notebook):
    return [cell.source for cell in notebook.cells if cell.cell_type == "markdown"]


def exercises(notebook):
    """The cells of each exercise, by their tag, in the order in which they stand."""
    found = []
    for cell in notebook.cells:
        if sources.role(cell) == "exercise":
            found.append([])
        if sources.role(cell):
            found[-1].append(cell)
    return found


def calls_in(cell, *names):
    """The cell's calls of functions or methods with these names."""
    nodes = (node for node in ast.walk(ast.parse(cell.source)) if isinstance(node, ast.Call))
    return [node for node in nodes if ast.unparse(node.func).rpartition(".")[2] in names]


def calls(notebook, name):
    return [call for cell in sources.code_cells(notebook) for call in calls_in(cell, name)]


def test_the_contents_list_every_notebook_and_every_paper():
    assert sorted(sources.notebooks()) == NOTEBOOKS
    assert {*PAPERS, *(f"{name}-notes" for name in PAPERS)} <= {path.stem for path in NOTEBOOKS}


@every_notebook
def test_it_is_valid_and_stripped(path):
    notebook = sources.read(path)
    nbformat.validate(notebook)
    assert notebook.cells[0].source.startswith("# ")
    assert notebook.metadata.kernelspec.name == "python3"
    assert "widgets" not in notebook.metadata
    for cell in sources.code_cells(notebook):
        assert not cell.outputs and cell.execution_count is None, cell.source


@every_notebook
def test_its_markdown_is_plain_and_its_links_lead_somewhere(path):
    myst = r"^\s*(```|~~~|:::)\{|\{[a-z:]+\}`|^\(.+\)=$|\\(tag|eqref|label)\b|\$\$ *\("
    pages = {page.name for page in sources.pages()}
    for text in prose(sources.read(path)):
        assert not re.search(myst, text, re.M), text
        words = re.sub(r"\$\$.*?\$\$|\$.*?\$|`+.*?`+", "", text, flags=re.S)
        for target in re.findall(r"\]\(([^)]+)\)", words):
            assert target in pages or target.startswith("https://"), target


@every_notebook
def test_it_imports_public_names_only(path):
    for cell in sources.code_cells(sources.read(path)):
        for node in ast.walk(ast.parse(cell.source)):
            if isinstance(node, ast.ImportFrom):
                names = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(name.startswith("_") for name in names), ast.unparse(node)


@every_notebook
def test_each_exercise_has_a_solution_and_each_check_is_verified(path):
    for number, cells in enumerate(exercises(sources.read(path)), start=1):
        heading = sources.EXERCISE_HEADING.match(cells[0].source)
        assert heading and int(heading["number"]) == number, cells[0].source
        by_role = {sources.role(cell): cell.source for cell in reversed(cells)}
        order = list(dict.fromkeys(map(sources.role, cells)))
        assert by_role["solution"].startswith("**Solution.**")
        if heading["kind"] != "code" and "exercise-check" not in by_role:
            assert order == ["exercise", "solution"], heading[0]
            continue
        assert order == list(sources.EXERCISE_TAGS), heading[0]
        check = re.search(r"@self_check\ndef (\w+)", by_role["exercise-check"])[1]
        assert "raise NotImplementedError" in by_role["exercise-stub"]
        assert by_role["exercise-stub"].splitlines()[-1].startswith(f"{check}(")
        assert f"{check}.verify(" in by_role["exercise-test"]


@pytest.mark.parametrize("name", PAPERS)
def test_a_paper_chapter_has_exercises_of_every_kind_and_two_explorers(name):
    notebook = chapter(name)
    headings = [sources.EXERCISE_HEADING.match(cells[0].source) for cells in exercises(notebook)]
    assert len(headings) >= 5
    assert {item["kind"] for item in headings} == {"derive", "code", "explore", "criticise"}
    sliders = [len(call.keywords) - 2 for call in calls(notebook, "explore")]  # caption and alt
    assert sum(count >= 2 for count in sliders) >= 2
    assert sum(text.count("> **Try this") for text in prose(notebook)) >= len(sliders)


@every_notebook
def test_the_site_hides_the_calls_for_verdicts(path):
    for cell in sources.code_cells(sources.read(path)):
        if calls_in(cell, "check", "verdict", "scorecard"):
            assert {"remove-input", "remove-cell"} & set(sources.tags(cell)), cell.source


@pytest.mark.parametrize("name", PAPERS)
def test_a_lesson_has_a_cover_and_a_plan_to_watch(name):
    (cover,) = [cell for cell in chapter(name).cells if "cover" in sources.tags(cell)]
    assert calls_in(cover, "show", "explore", "watch", "play")
    assert calls(chapter(name), "watch")


@pytest.mark.parametrize("name", PAPERS)
def test_a_lesson_gives_a_verdict_line_for_each_claim_about_a_figure_and_no_card(name):
    lesson = chapter(name)
    # Only a cell's last line is shown.
    last = [ast.parse(cell.source).body[-1] for cell in sources.code_cells(lesson)]
    lines = [line for line in map(ast.unparse, last) if re.match(r"\w+\.verdict\(", line)]
    about_figures = {check.id for check in papers.study(name).checks if "Fig" in check.statement}
    assert about_figures and about_figures <= set(re.findall(r"'(\w+)'", "".join(lines)))
    assert not calls(lesson, "check")


@pytest.mark.parametrize("name", PAPERS)
def test_the_notes_judge_every_claim_for_the_scorecard_and_the_two_pages_are_linked(name):
    notes = chapter(f"{name}-notes")
    assert any(not call.args for call in calls(notes, "check")) and calls(notes, "summary")
    assert f"({name}.ipynb)" in "".join(prose(notes))
    assert f"({name}-notes.ipynb)" in "".join(prose(chapter(name)))


def test_the_primer_has_exercises_and_an_explorer():
    assert len(exercises(chapter("primer"))) >= 3
    assert calls(chapter("primer"), "explore")
