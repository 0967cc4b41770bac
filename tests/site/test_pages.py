"""Every page of the built site, as a browser shows it."""

import functools
import importlib
import pkgutil
from contextlib import closing
from html.parser import HTMLParser
from http.client import HTTPConnection
from urllib.parse import unquote, urljoin, urlsplit

import pytest

import bioreactor_mpc
from bioreactor_mpc import papers
from book._tools import sources

PAGES = [path.stem for path in sources.pages()]
every_page = pytest.mark.parametrize("name", PAGES)

# The theme hides what overflows, so the width of the document alone would not tell.
CUT_OFF = """() => [...document.querySelectorAll("article *")].filter((node) => {
  if (node.getBoundingClientRect().right <= innerWidth + 1) return false;
  if (node.closest("mjx-assistive-mml, .headerlink") || !node.checkVisibility()) return false;
  for (let box = node.parentElement; box.tagName !== "ARTICLE"; box = box.parentElement)
    if (["auto", "scroll"].includes(getComputedStyle(box).overflowX)
        && box.getBoundingClientRect().right <= innerWidth + 1) return false;
  return true;
}).map((node) => node.outerHTML.slice(0, 120)).slice(0, 5)"""
TOGGLE_SOLUTIONS = "document.querySelectorAll('.solution .toggle-button').forEach((b) => b.click())"
PROSE = """() => {
  const article = document.querySelector("article").cloneNode(true);
  article.querySelectorAll("pre, code, script, .math, dl.py").forEach((node) => node.remove());
  return article.textContent;
}"""


class Links(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.targets, self.ids = set(), set()
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.targets |= {value for key, value in attributes if key in ("href", "src")}
        self.ids |= {value for key, value in attributes if key == "id"}


links = functools.cache(Links)


@every_page
def test_maths_pictures_and_prose_are_whole(page_at, name):
    tab = page_at(1280)
    # MathJax shows an unknown command in red, and does not call it an error.
    wrong = tab.locator("mjx-merror, mjx-container mtext[mathcolor=red], .math:not(:has(*))")
    assert wrong.all_text_contents() == []
    prose = tab.evaluate(PROSE)
    for leftover in ("???", "$", "**", "```", "| :--", "\\(", "<span"):
        assert leftover not in prose, prose[max(prose.find(leftover) - 80, 0) :][:160]
    pictures = tab.locator("article img").evaluate_all(
        "images => images.map((image) => [image.src, image.alt, image.naturalWidth])"
    )
    for source, alt, width in pictures:
        assert width > 0, source
        assert " " in alt and ".png" not in alt, f"{source} has no alt text"


@every_page
def test_nothing_is_too_wide_for_a_phone(page_at, name, request):
    tab = page_at(400)
    tab.evaluate(TOGGLE_SOLUTIONS)
    request.addfinalizer(lambda: tab.evaluate(TOGGLE_SOLUTIONS))
    assert tab.evaluate("document.documentElement.scrollWidth") <= 400
    assert tab.evaluate(CUT_OFF) == []


def test_every_link_leads_somewhere(site):
    paths = [site / "book" / f"{name}.html" for name in PAGES]
    parsed = {path.resolve(): links(path) for path in paths}
    for path, page in parsed.items():
        for link in map(urlsplit, page.targets):
            if link.scheme:
                continue
            target = (path.parent / unquote(link.path)).resolve() if link.path else path
            assert target.is_file(), f"{path.name} links to {link.geturl()}"
            if link.fragment and target in parsed:
                assert link.fragment in parsed[target].ids, f"{path.name}: {link.geturl()}"


def test_all_that_the_pages_name_is_served_under_a_sub_path(site, served):
    addresses = {
        urljoin(f"{served}/book/{name}.html", urlsplit(link).path): name
        for name in PAGES
        for link in links(site / "book" / f"{name}.html").targets
        if not urlsplit(link).scheme
    }
    for address, name in addresses.items():
        assert address.startswith(f"{served}/"), f"{name} leaves the site for {address}"
        with closing(HTTPConnection(urlsplit(served).netloc)) as server:
            server.request("HEAD", urlsplit(address).path)
            assert server.getresponse().status == 200, f"{name} names {address}"


def test_the_top_address_leads_to_the_start_page_and_the_phone_menu_to_a_chapter(tab, served):
    tab.set_viewport_size({"width": 400, "height": 800})
    tab.goto(f"{served}/", wait_until="commit")
    tab.wait_for_url("**/book/index.html")
    tab.locator(".primary-toggle:visible").click()
    tab.locator("nav.bd-links a[href='primer.html']").click()
    tab.wait_for_url("**/book/primer.html")


def test_a_solution_is_folded_until_a_key_opens_it(visit, served):
    solution = visit(served, "book/primer.html").locator(".solution").first
    assert not solution.locator("section").is_visible()
    solution.locator(".toggle-button").press("Enter")
    solution.locator("section").wait_for(state="visible")


def test_a_verdict_is_one_line_until_a_key_unfolds_its_card(visit, built_small_book):
    tab = visit((built_small_book.root / "_build" / "html").as_uri(), "book/specimen.html")
    line = tab.locator(".verdict-line.differs")
    assert not line.locator(".claim").is_visible()
    line.locator("summary").press("Enter")
    assert "Ours:" in line.locator(".claim").inner_text()


@pytest.mark.parametrize("width", [1280, 400])
def test_the_first_screen_has_a_picture_the_pitch_and_a_game_that_moves(visit, site, width):
    tab = visit(site.as_uri(), "book/index.html", width)
    game = tab.locator("batch-game")
    for part in (tab.locator("article img"), tab.locator("h1 ~ p"), game.locator(".stage")):
        box = part.first.bounding_box()
        assert box["y"] + box["height"] <= 800
    before = game.get_by_role("status").inner_text()
    game.locator(".stage").nth(4).click()
    assert game.get_by_role("status").inner_text() != before


def test_a_picture_leads_to_each_chapter_and_is_that_chapter_s_own(visit, site):
    cards = visit(site.as_uri(), "book/index.html").locator(".gallery > li").all()
    pictures = {
        card.locator("a").get_attribute("href"): card.locator("img").get_attribute("src")
        for card in cards
    }
    lessons = [path.stem for path in sources.notebooks() if not sources.reads_ledgers(path)]
    assert list(pictures) == [f"{name}.html" for name in lessons if not name.endswith("-notes")]
    for page, picture in pictures.items():
        assert picture in links(site / "book" / page).targets


@pytest.mark.parametrize("name", papers.names())
def test_the_notes_have_every_card_and_the_scorecard_leads_to_them(site, name):
    notes = (site / "book" / f"{name}-notes.html").read_text(encoding="utf-8")
    for check in papers.study(name).checks:
        assert f">Claim {check.id}</p>" in notes
    assert f"{name}-notes.html" in links(site / "book" / "scorecard.html").targets


def test_search_finds_a_chapter(visit, served):
    tab = visit(served, "search.html?q=Diophantine")
    tab.locator("#search-results a[href*='hammerstein-ph']").first.wait_for()


@pytest.mark.parametrize("path", sources.notebooks(), ids=lambda path: path.stem)
def test_a_chapter_downloads_as_its_source(site, path):
    download = f"_sources/book/{path.name}"
    assert f"../{download}" in links(site / "book" / f"{path.stem}.html").targets
    cells = sources.code_cells(sources.read(site / download))
    assert [c for c in cells if c.id != "install"] == sources.code_cells(sources.read(path))


def test_the_reference_has_every_public_name(site):
    documented = links(site / "book" / "api.html").ids
    found = pkgutil.walk_packages(bioreactor_mpc.__path__, "bioreactor_mpc.")
    packages = [item.name for item in found if item.ispkg and "._" not in item.name]
    for package in ("bioreactor_mpc", *packages):
        for name in getattr(importlib.import_module(package), "__all__", ()):
            again = package == "bioreactor_mpc.simulation"  # whose names all stand at the top too
            assert f"{'bioreactor_mpc' if again else package}.{name}" in documented
