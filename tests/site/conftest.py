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


@pytest.fixture(scope="session")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome", "chrome")
    path = os.environ.get(CHROMIUM) or next(filter(None, map(shutil.which, names)), None)
    if not path:
        pytest.skip(f"No Chromium: 'apt-get install chromium', or set {CHROMIUM} to its path.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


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


@pytest.fixture
def tab(browser):
    context = browser.new_context(viewport={"width": 1280, "height": 1000})
    context.set_default_timeout(PATIENCE)
    yield context.new_page()
    context.close()


@pytest.fixture
def visit(tab):
    """Open a page of a site. A script error, a failed request or an outside one fails the test."""
    faults = []

    def open_page(base, page, width=1280):
        def refuse(route):
            faults.append(f"outside request: {route.request.url}")
            route.abort()

        tab.route(lambda url: not url.startswith((base, "data:", "blob:")), refuse)
        tab.set_viewport_size({"width": width, "height": 1000})
        tab.goto(f"{base}/{page}")
        tab.wait_for_function("!document.querySelector('.explorer:not([data-scene])')")
        tab.evaluate("async () => { await window.MathJax?.startup?.promise }")
        return tab

    tab.on("pageerror", lambda error: faults.append(str(error)))
    tab.on("console", lambda message: message.type == "error" and faults.append(message.text))
    yield open_page
    assert not faults
