"""Opens pages in a real browser."""

import os
import shutil

import pytest

from tests.figures import full_figures

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
WIDTHS = (1280, 360)


@pytest.fixture
def check_in_browser():
    """Loads a page at desktop and phone widths, checks it, and returns its text. `drive` may use the page."""
    path = os.environ.get("EVSHARE_BROWSER") or next(filter(None, map(shutil.which, BROWSERS)), None)
    if not path:
        pytest.skip("no Chromium or Chrome is on the PATH; install one, or set EVSHARE_BROWSER")
    playwright = pytest.importorskip("playwright.sync_api")

    def check(file, drive=None):
        problems, requests = [], []
        with playwright.sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=path, args=[*QUIET, "--disable-sync"])
            page = browser.new_page(offline=True)
            for event in ("console", "pageerror", "dialog", "requestfailed"):
                page.on(event, lambda what: problems.append(what))
            page.on("request", lambda request: requests.append(request.url))
            for width in WIDTHS:
                page.set_viewport_size({"width": width, "height": 800})
                page.goto(file.as_uri())
                if page.query_selector("#timeline"):
                    page.wait_for_selector("#timeline[data-shown]")
                assert page.evaluate("document.documentElement.scrollWidth") <= width
                assert min(page.evaluate("[...document.images].map(image => image.naturalWidth)")) > 0
            if drive:
                drive(page)
            text = page.inner_text("body")
            browser.close()
        assert not problems and {url for url in requests if not url.startswith("data:")} == {file.as_uri()}
        return text

    with full_figures():  # their size bears on the page's width
        yield check
