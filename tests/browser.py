"""Headless Chromium with the network off, as a user who opened a copied folder."""

from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote, urlparse

from playwright.sync_api import sync_playwright

_SOFTWARE_GL = ["--use-angle=swiftshader", "--enable-unsafe-swiftshader"]


class Page:
    def __init__(self, page):
        self.page, self.errors, self.requests = page, [], []
        page.on(
            "console", lambda message: message.type == "error" and self.errors.append(message.text)
        )
        page.on("pageerror", lambda error: self.errors.append(str(error)))
        page.on("request", lambda request: self.requests.append(request.url))

    @property
    def bytes_loaded(self):
        files = {urlparse(url).path for url in self.requests if url.startswith("file:")}
        return sum(Path(unquote(file)).stat().st_size for file in files)

    def settle(self):
        self.page.wait_for_function("(document.body.dataset.busy ?? '0') === '0'", polling=100)
        return self

    def choose(self, name, value):
        self.page.select_option(f"#{name}", value)
        self.settle()

    def ask(self, expression):
        return self.page.evaluate(f"{{ const viewer = surfmap.viewer; ({expression}) }}")

    def place(self, panel, across, down):
        """Parts of a panel's width and height, in the page's pixels."""
        box = self.page.locator(f"#{panel}").bounding_box()
        return box["x"] + across * box["width"], box["y"] + down * box["height"]

    def click(self, panel, across, down):
        self.page.mouse.click(*self.place(panel, across, down))
        return self.settle()

    def readout(self):
        names, values = (
            self.page.locator(f"#readout {tag}").all_inner_texts() for tag in ("dt", "dd")
        )
        return dict(zip(names, values, strict=True))


@contextmanager
def opened(chromium, path, *, webgl=True, size=(1280, 760)):
    with sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=chromium, args=_SOFTWARE_GL if webgl else ["--disable-3d-apis"]
        )
        context = browser.new_context(offline=True, viewport={"width": size[0], "height": size[1]})
        context.set_default_timeout(180_000)
        own = Page(context.new_page())
        own.page.goto(path.as_uri())
        yield own.settle()
        assert own.errors == []
        assert [
            url for url in own.requests if not url.startswith(("file:", "data:", "blob:"))
        ] == []
