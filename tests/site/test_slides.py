"""The decks, opened from a file. They are made from the outputs that the site left in the cache."""

import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook, new_output
from playwright.sync_api import expect

from book._tools import slides, sources

CHAPTERS = [path.stem for path in sources.pages() if slides.has_slides(path)]
TAGGED = {"metadata": {"tags": ["slide"]}}
SHOWN = ".slide:not([inert])"
FITS = f"""() => {{
  const slide = document.querySelector("{SHOWN}");
  const {{ right, bottom }} = slide.getBoundingClientRect();
  return right <= innerWidth && bottom <= innerHeight
    && [slide, ...slide.querySelectorAll(".content, .words, figure")].every((box) =>
      box.scrollHeight <= box.clientHeight + 1 && box.scrollWidth <= box.clientWidth + 1);
}}"""


@pytest.fixture(scope="module")
def decks(site, tmp_path_factory):
    slides.write(folder := tmp_path_factory.mktemp("decks") / "slides")
    return folder.as_uri()


def turn_to(tab, selector):
    """The first slide that holds such an element."""
    holds = "(all, wanted) => all.findIndex((slide) => slide.querySelector(wanted))"
    number = tab.locator(".slide").evaluate_all(holds, selector) + 1
    tab.evaluate(f"location.hash = {number}")
    tab.locator(f"{SHOWN} {selector}").wait_for()
    return number


def test_the_index_leads_to_a_deck_for_every_lesson(visit, decks):
    lessons = [path.stem for path in sources.notebooks() if not sources.reads_ledgers(path)]
    tab = visit(decks, "index.html")
    links = [link.get_attribute("href") for link in tab.locator("li a").all()]
    assert links == [f"{name}.html" for name in lessons if not name.endswith("-notes")]


@pytest.mark.parametrize("name", CHAPTERS)
def test_every_slide_is_whole_and_fits_the_screen(visit, decks, name):
    tab = visit(decks, f"{name}.html")
    tab.set_viewport_size({"width": 1280, "height": 720})
    wrong = tab.locator("mjx-merror, mjx-container mtext[mathcolor=red], .math:not(:has(*))")
    assert wrong.all_text_contents() == []
    total = tab.locator(".slide").count()
    for number in range(1, total + 1):
        expect(tab.locator("#counter")).to_have_text(f"{number} / {total}")
        print(f"Slide {number}")  # for the report of a failure
        tab.wait_for_function(FITS)
        text = tab.locator(SHOWN).inner_text()
        assert not any(leftover in text for leftover in ("$", "**", "\\(", ".ipynb")), text
        tab.keyboard.press("ArrowRight")


def test_the_arrows_belong_to_a_focused_slider_and_the_buttons_always_turn(visit, decks):
    tab = visit(decks, "primer.html")
    number = turn_to(tab, ".explorer:has(button)")
    explorer = tab.locator(f"{SHOWN} .explorer")
    scene = int(explorer.get_attribute("data-scene"))
    explorer.get_by_role("slider").press("ArrowLeft")
    expect(explorer).to_have_attribute("data-scene", str(scene - 1))
    explorer.get_by_role("button", name="Play").press("Space")
    expect(explorer).not_to_have_attribute("data-scene", str(scene - 1))
    assert tab.url.endswith(f"#{number}")
    explorer.get_by_role("slider").press("PageDown")
    tab.keyboard.press("ArrowRight")
    assert tab.url.endswith(f"#{number + 2}")
    tab.get_by_label("Previous slide").click()
    assert tab.url.endswith(f"#{number + 1}")


def test_the_game_can_be_played_on_a_slide(visit, decks):
    tab = visit(decks, "fed-batch.html")
    number = turn_to(tab, "batch-game")
    game = tab.locator(f"{SHOWN} batch-game")
    game.locator(".stage").nth(4).click()
    slider = game.get_by_role("slider").nth(4)
    middle = int(slider.input_value())
    assert middle == pytest.approx(int(slider.get_attribute("max")) / 2, rel=0.05)
    tab.keyboard.press("ArrowUp")
    assert int(slider.input_value()) == middle + 1 and tab.url.endswith(f"#{number}")


def test_a_slide_stands_under_the_nearest_heading_above_its_cell():
    printed = [new_output("stream", text="a < b")]
    cells = [
        new_markdown_cell("# Title\n\nNot shown.\n\n## First"),
        new_markdown_cell("See [the primer](primer.ipynb).\n\n## Second", **TAGGED),
        new_code_cell("hidden()", outputs=printed),
        new_code_cell("shown()", outputs=printed, **TAGGED),
        new_markdown_cell("## Third\n\nWords.", **TAGGED),
    ]
    assert slides.deck(new_notebook(cells=cells), "one.ipynb") == [
        slides.Slide("Title"),
        slides.Slide("First", words=["<p>See the primer.</p>\n<h2>Second</h2>\n"]),
        slides.Slide("Second", words=["<pre>a &lt; b</pre>"]),
        slides.Slide("Third", words=["<p>Words.</p>\n"]),
    ]


def test_what_would_give_an_empty_slide_or_deck_is_refused(tmp_path):
    silent = new_notebook(cells=[new_markdown_cell("# Title"), new_code_cell("x = 1", **TAGGED)])
    with pytest.raises(sources.BookError, match=r"one\.ipynb: cell 2 .* no output"):
        slides.deck(silent, "one.ipynb")
    with pytest.raises(sources.BookError, match="'notation' has no cell with the tag 'slide'"):
        slides.write(tmp_path / "slides", ["primer", "notation"])
