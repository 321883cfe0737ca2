"""Headless Chromium, from the PATH or from $CHROMIUM."""

import os
import shutil
from contextlib import contextmanager
from urllib.parse import urlsplit

from playwright.sync_api import expect, sync_playwright

DESKTOP = {"width": 1360, "height": 900}
PHONE = {"width": 390, "height": 844}
HOSTILE = "<script>window.hacked=1</script><img src=x onerror=window.hacked=1>$x^$"
_FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

expect.set_options(timeout=60_000)


class ChromiumUnavailableError(Exception):
    pass


@contextmanager
def chromium():
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    if (path := next(filter(None, map(shutil.which, names)), None)) is None:
        raise ChromiumUnavailableError("needs Chromium: install it, or name it in $CHROMIUM")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=_FLAGS)
        try:
            yield browser
        finally:
            browser.close()


class Tabs:
    """`faults` gathers script errors, breaches of a page's own policy, and requests that would leave the machine."""

    def __init__(self, browser):
        self._browser = browser
        self._contexts = []
        self.faults = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for context in self._contexts:
            context.close()

    def open(self, url, viewport=DESKTOP, **options):
        self._contexts.append(self._browser.new_context(viewport=viewport, has_touch=viewport is PHONE, **options))
        page = self._contexts[-1].new_page()
        page.route(lambda url: urlsplit(url).hostname not in (None, "127.0.0.1"), self._refuse)
        page.on("pageerror", lambda error: self.faults.append(str(error)))
        page.on("console", lambda said: "Content Security Policy" in said.text and self.faults.append(said.text))
        page.goto(url)
        return page

    def _refuse(self, route):
        self.faults.append(route.request.url)
        route.abort()


def overflows(page):
    return page.evaluate("document.documentElement.scrollWidth > innerWidth")


def assert_unharmed(page):
    """No name became an element, whether or not the page's policy would have let it run."""
    assert page.evaluate("window.hacked") is None
    assert page.locator("img[src=x]").count() == 0
    assert not any("hacked" in text for text in page.locator("script").all_text_contents())
