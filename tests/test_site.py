import shutil

import pytest

from tests.browser import BROWSERS, QUIET
from tests.helpers import ROOT

pytestmark = pytest.mark.slow


def test_the_manual_is_searched_from_a_folder_with_no_network():
    """The search leans on docs/tools/iframe-worker.js, which a new Zensical could break."""
    if not (ROOT / "site/search.js").exists():
        pytest.skip("the manual is not built; run make docs")
    if not (path := next(filter(None, map(shutil.which, BROWSERS)), None)):
        pytest.skip("no Chromium or Chrome is on the PATH")
    playwright, requests = pytest.importorskip("playwright.sync_api"), []
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=path, args=QUIET).new_page(offline=True)
        page.on("request", lambda request: requests.append(request.url))
        for start in ("index.html", "reference/commands.html#compare"):
            page.goto(f"{ROOT.as_uri()}/site/{start}")
            page.keyboard.press("Control+k")
            page.get_by_role("combobox").fill("shapley")
            page.locator("a[href*='evaluation.html']", has_text="shapley").first.click()
            page.wait_for_url(lambda url: "evaluation.html" in url)
    assert [url for url in requests if not url.startswith(("file:", "data:"))] == []
