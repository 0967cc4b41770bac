"""Chromium, and the built site behind a local server."""

import functools
import http.server
import os
import shutil
import threading
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from book._tools import sources

CHROMIUM = "BIOREACTOR_MPC_CHROMIUM"
PATIENCE = 90_000  # ms; other parts of the suite share the cores
FOUR_FRAMES = "async () => { for (let n = 0; n < 4; n++) await new Promise(requestAnimationFrame) }"


@pytest.fixture(scope="session")
def window():
    """One for all the tabs, since Chromium takes seconds to open another."""
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    path = os.environ.get(CHROMIUM) or next(filter(None, map(shutil.which, names)), None)
    if not path:
        pytest.skip(f"No Chromium: 'apt-get install chromium', or set {CHROMIUM} to its path.")
    with sync_playwright() as playwright:
        # An emulated graphics card, optimising scripts that run once and smooth scrolling would
        # only cost time.
        options = ["--disable-gpu", "--js-flags=--no-turbofan --no-maglev"]
        browser = playwright.chromium.launch(executable_path=path, args=options)
        window = browser.new_context(
            viewport={"width": 1280, "height": 1000}, reduced_motion="reduce"
        )
        window.set_default_timeout(PATIENCE)
        yield window


@pytest.fixture(scope="session")
def site():
    folder = Path(os.environ.get("BIOREACTOR_MPC_SITE") or sources.BUILD / "html")
    if not (folder / "index.html").exists():
        pytest.skip("The site is not built: run 'python tasks.py test site'.")
    return folder


class _UnderASubPath(http.server.SimpleHTTPRequestHandler):
    """Serves the site as GitHub Pages does, under the repository's name."""

    def translate_path(self, path):
        inside = path.startswith("/project/")
        return super().translate_path(path.removeprefix("/project") if inside else "/missing")

    def log_message(self, *arguments):
        pass


@pytest.fixture(scope="session")
def served(site):
    handler = functools.partial(_UnderASubPath, directory=site)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/project"
        server.shutdown()


class Tab:
    """A tab that notes each script error, failed request and outside request as a fault."""

    def __init__(self, window):
        self.page, self.faults, self.base, self.kept = window.new_page(), [], "", None
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("console", lambda said: said.type == "error" and self.faults.append(said.text))
        self.page.route(lambda url: not url.startswith((self.base, "data:", "blob:")), self._refuse)

    def _refuse(self, route):
        self.faults.append(f"outside request: {route.request.url}")
        route.abort()

    def open(self, base, name, width=1280):
        self.kept = None
        self.page.goto("about:blank")  # so that the last page neither resizes nor asks for more
        self.base = base
        self.page.set_viewport_size({"width": width, "height": 1000})
        self.page.goto(f"{base}/{name}")
        self.page.wait_for_function("!document.querySelector('.explorer:not([data-scene])')")
        self.page.evaluate("async () => { await window.MathJax?.startup?.promise }")
        return self.page


@pytest.fixture
def tab(window, shared_tab):  # which keeps the window open when this tab closes
    with window.new_page() as page:
        yield page


@pytest.fixture(scope="session")
def shared_tab(window):
    """One for most tests, as a new tab must start a process and compile the scripts again."""
    return Tab(window)


@pytest.fixture
def visit(shared_tab):
    """Open a page of a site afresh. A fault fails the test."""
    yield shared_tab.open
    faults, shared_tab.faults = shared_tab.faults, []
    assert not faults


@pytest.fixture
def page_at(shared_tab, visit, site, name):
    """The page with the test's `name`, opened from a file, at any width.

    Loading is slow, so the tests of a page share one load. What a test changes, it must put back.
    """

    def resized(width):
        if shared_tab.kept != name:
            visit(site.as_uri(), f"book/{name}.html", width)
            shared_tab.kept = name
        if shared_tab.page.viewport_size["width"] != width:
            shared_tab.page.set_viewport_size({"width": width, "height": 1000})
            shared_tab.page.evaluate(FOUR_FRAMES)
        return shared_tab.page

    return resized


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """Bring together the tests that can share a load, with those on a phone last."""

    def page(item):
        shares = "page_at" in getattr(item, "fixturenames", ())
        return (item.callspec.params["name"], "phone" in item.name) if shares else ()

    items.sort(key=page)
