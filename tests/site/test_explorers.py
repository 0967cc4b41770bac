"""Sliders on the static site, and in a real JupyterLab."""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

from book._tools import sources


def count(path, names):
    code = "\n".join(cell.source for cell in sources.code_cells(sources.read(path)))
    return len(re.findall(rf"(?<![\w.])(?:{names})\(", code))


EXPLORERS = {path.stem: count(path, "explore|watch") for path in sources.notebooks()}
CHAPTERS = [name for name, number in EXPLORERS.items() if number]
every_chapter = pytest.mark.parametrize("name", CHAPTERS)
# What the plots have painted, axes and all. Bokeh keeps its canvases in shadow roots.
PAINTED = """async (canvases) => {
  for (let frame = 0; frame < 4; frame++) await new Promise(requestAnimationFrame);
  return canvases.map((canvas) => canvas.toDataURL()).join();
}"""
CURVES = """(explorer) => JSON.stringify(Bokeh.index.roots
  .filter((view) => explorer.contains(view.el))
  .flatMap((view) => view.model.renderers ?? [])
  .filter((renderer) => renderer.visible && /^(line|points) /.test(renderer.name))
  .map((renderer) => Array.from(renderer.data_source.data.y)))"""
# Gives a function that puts the sliders back where they are now.
BOOKMARK = """() => {
  const sliders = Bokeh.index.roots.map((view) => view.model).filter((model) => model.categories);
  const values = sliders.map((slider) => slider.value);
  return () => sliders.forEach((slider, k) => (slider.value = values[k]));
}"""


def painted(explorer):
    return explorer.locator(".explorer-plots canvas").evaluate_all(PAINTED)


def shown(explorer):
    """The curves' values, or the reason why there are none."""
    if "failed" in explorer.get_attribute("class"):
        return explorer.locator(".explorer-text").inner_text()
    return explorer.evaluate(CURVES)


@pytest.fixture
def explorers_at(page_at, request):
    """The page's explorers at a width. After the test they show their opening scenes again."""

    def explorers_at(width):
        tab = page_at(width)
        explorers, bookmark = tab.locator(".explorer").all(), tab.evaluate_handle(BOOKMARK)
        scenes = [explorer.get_attribute("data-scene") for explorer in explorers]

        def put_back():
            bookmark.evaluate("(putBack) => putBack()")
            for explorer, scene in zip(explorers, scenes, strict=True):
                expect(explorer).to_have_attribute("data-scene", scene, timeout=90_000)

        request.addfinalizer(put_back)
        return explorers

    return explorers_at


@every_chapter
def test_every_slider_is_labelled_and_works_by_keyboard(explorers_at, name):
    explorers = explorers_at(1280)
    assert len(explorers) == EXPLORERS[name]
    for explorer in explorers:
        explorer.scroll_into_view_if_needed()
        pictures, curves = {painted(explorer)}, {shown(explorer)}
        for handle in explorer.get_by_role("slider").all():
            assert handle.get_attribute("aria-label")
            stops, scenes = set(), set()
            for key in ("Home", "ArrowRight"):
                handle.press(key)
                stops.add(handle.get_attribute("aria-valuetext"))
                scenes.add(explorer.get_attribute("data-scene"))
                pictures.add(painted(explorer))
                curves.add(shown(explorer))
            assert len(stops) == len(scenes) == 2
        assert len(pictures) > 1 and len(curves) > 1


@every_chapter
def test_dragging_changes_the_curves_from_a_file_on_a_phone(explorers_at, name):
    for explorer in explorers_at(400):
        tab = explorer.page
        explorer.scroll_into_view_if_needed()
        before = painted(explorer), shown(explorer)
        handle = explorer.get_by_role("slider").first
        for end in (0, 399):
            handle.hover()
            tab.mouse.down()
            tab.mouse.move(end, handle.bounding_box()["y"])
            tab.mouse.up()
            if painted(explorer) != before[0] and shown(explorer) != before[1]:
                break
        else:
            pytest.fail(f"{handle.get_attribute('aria-label')} changes nothing")


def test_curves_come_and_go_and_a_failed_run_gives_its_reason(visit, built_small_book):
    base = (built_small_book.root / "_build" / "html").as_uri()
    explorer = visit(base, "book/specimen.html").locator(".explorer").last
    rate, scale = explorer.get_by_role("slider").all()
    legend = explorer.locator(".explorer-legend span")
    assert legend.all_inner_texts() == ["plant", "reference"]
    rate.press("ArrowRight")
    assert legend.all_inner_texts() == ["plant", "reference", "samples"]
    assert json.loads(shown(explorer))[0][10] == pytest.approx(1 - 2.718282**-2)
    scale.press("End")
    panels = explorer.locator(".explorer-panel").all()
    assert [panel.is_visible() for panel in panels] == [True, False, True]
    rate.press("End")
    assert shown(explorer) == "This run failed: no input <reaches> the target. Lower the rate."
    rate.press("Home")
    assert legend.all_inner_texts() == ["plant", "reference"]


def test_a_key_plays_a_plan_from_start_to_end_and_pauses_it(visit, built_small_book):
    tab = visit((built_small_book.root / "_build" / "html").as_uri(), "book/specimen.html", 400)
    explorer = tab.locator(".explorer").first
    button, handle = explorer.get_by_role("button"), explorer.get_by_role("slider")
    opening = shown(explorer)
    tab.evaluate("() => { const real = setInterval; setInterval = (f, ms) => real(f, ms / 10) }")
    # In one go, so that no frame can pass in between.
    button.evaluate("(button) => { button.click(); button.click() }")
    tab.wait_for_selector(".explorer[data-scene='0']")
    assert button.inner_text() == "Play" and shown(explorer) != opening
    button.press("Enter")
    tab.wait_for_selector(".explorer[data-scene='23']")
    assert button.inner_text() == "Play" and handle.get_attribute("aria-valuetext") == "11.5"


@pytest.fixture
def jupyterlab(tmp_path):
    """The address of the specimen notebook in a JupyterLab that knows nothing of the user's."""
    shutil.copy(sources.ROOT / "tests" / "specimen.ipynb", tmp_path)
    token = secrets.token_hex()
    homes = ("JUPYTER_CONFIG_DIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR", "IPYTHONDIR")
    options = [
        "--no-browser",
        "--allow-root",
        "--ip=127.0.0.1",
        "--port=0",
        "--expose-app-in-browser",
        "--LabApp.news_url=None",
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    ]
    server = subprocess.Popen(
        [sys.executable, "-m", "jupyterlab", *options],
        cwd=tmp_path,
        env={**os.environ, **dict.fromkeys(homes, str(tmp_path / "home")), "JUPYTER_TOKEN": token},
    )
    try:
        # The server writes this file after the one that holds its address.
        while not list(tmp_path.glob("home/jpserver-*-open.html")):
            assert server.poll() is None, "JupyterLab did not start"
            time.sleep(0.2)
        address = json.loads(next(tmp_path.glob("home/jpserver-*.json")).read_text())["url"]
        yield f"{address}lab/tree/specimen.ipynb?token={token}"
    finally:
        server.terminate()
        server.wait()


def test_sliders_a_plan_a_game_and_a_verdict_work_in_jupyterlab(tab, jupyterlab):
    tab.set_viewport_size({"width": 1280, "height": 8000})  # it draws only the cells in view
    tab.goto(jupyterlab)
    tab.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"
    )
    tab.evaluate("void jupyterapp.commands.execute('notebook:run-all-cells')")
    picture = tab.get_by_alt_text("A rising level above a falling feed.")
    before = picture.get_attribute("src")
    time_handle, handle, _ = tab.locator(".widget-slider").get_by_role("slider").all()
    handle.press("ArrowRight")
    tab.get_by_text("It is at 0.86 g/L after an hour.").wait_for()
    assert picture.get_attribute("src") != before
    handle.press("ArrowRight")
    tab.get_by_role("alert").get_by_text("no input <reaches> the target").wait_for()

    plan = tab.get_by_alt_text("A plan that moves along.")
    frames = [plan.get_attribute("src")]
    for key in ("End", "ArrowLeft"):
        time_handle.press(key)
        expect(plan).not_to_have_attribute("src", frames[-1], timeout=90_000)
        frames.append(plan.get_attribute("src"))
    rewind, start = (tab.locator(".widget-play button").nth(n) for n in (1, 0))
    rewind.press("Space")
    start.press("Space")
    expect(plan).to_have_attribute("src", frames[1], timeout=90_000)  # no frame is left behind

    score = tab.locator("batch-game").get_by_role("status")
    before = score.inner_text()
    tab.locator("batch-game").get_by_role("slider").first.press("ArrowUp")
    assert score.inner_text() != before

    line = tab.locator("details.verdict-line").first
    assert not line.get_by_text("Ours:").is_visible()
    line.locator("summary").click()
    line.get_by_text("Ours:").wait_for()
