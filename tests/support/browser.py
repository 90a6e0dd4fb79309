"""The system's Chromium, driven by Playwright, for the tests of pages."""

import contextlib
import shutil
from dataclasses import dataclass, field

import pytest

_NAMES = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
DESKTOP = {"width": 1280, "height": 900}
PHONE = {"width": 390, "height": 844}


@contextlib.contextmanager
def chromium():
    """Yields a browser. Skips the test where there is none."""
    path = next(filter(None, map(shutil.which, _NAMES)), None)
    if not path:
        pytest.skip("Chromium is not on PATH")
    api = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed")
    with api.sync_playwright() as playwright:
        api.expect.set_options(timeout=60_000)
        with contextlib.closing(playwright.chromium.launch(executable_path=path, args=_QUIET)) as browser:
            yield browser


@dataclass
class Visit:
    """An open page, with everything that it complained of and every address that it asked for."""

    page: object
    errors: list = field(default_factory=list)
    requests: list = field(default_factory=list)


@contextlib.contextmanager
def visiting(browser, url, viewport=DESKTOP):
    # Far from UTC, so that a chart which depends on the reader's time zone shows it.
    with contextlib.closing(browser.new_context(viewport=viewport, timezone_id="Asia/Tokyo")) as context:
        context.set_default_timeout(60_000)
        visit = Visit(context.new_page())
        visit.page.on("pageerror", lambda error: visit.errors.append(str(error)))
        visit.page.on("console", lambda entry: entry.type == "error" and visit.errors.append(entry.text))
        visit.page.on("request", lambda it: it.url.startswith(("data:", "blob:")) or visit.requests.append(it.url))
        visit.page.goto(url)
        yield visit


def overflows_sideways(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")
