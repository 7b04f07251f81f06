import shutil

import pytest

from mpf_gpu.pipeline.save import save_result


@pytest.fixture(scope="package")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    found = filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome")))
    if not (path := next(found, None)):
        pytest.skip("Chromium is not installed")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def show(browser, tmp_path):
    """Opens a result's page, moved away from its folder. It may fetch nothing, and log nothing."""
    context, faults = browser.new_context(offline=True), []
    path = tmp_path / "alone.html"

    def opened(result, scans):
        save_result(result, scans, tmp_path / "out")
        (tmp_path / "out/report.html").rename(path)
        page = context.new_page()
        for event in ("console", "pageerror", "dialog"):
            page.on(event, faults.append)
        page.on("request", lambda r: r.url.startswith((path.as_uri(), "data:")) or faults.append(r))
        page.goto(path.as_uri())
        page.wait_for_selector("body.ready")
        return page

    yield opened
    context.close()
    assert not faults
