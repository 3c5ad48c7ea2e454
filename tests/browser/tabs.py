"""A browser tab, in the terms of somebody who uses it."""

import json
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

import numpy as np
from playwright.sync_api import expect

from rectv_core.scans.simulation import Foam
from service.harness import Caller, invoke

SCENE = Foam(columns=48, rows=4, half_turns=4, per_half_turn=48, center_offset=1.5)
# Without a slash, so that it can name a file too.
MARKUP = """<img src=x onerror=alert(1)><b id="bold">&amp; 'it' $HOME 泡"""
OFFLINE = "net::ERR_"
ENDLESS = {"method": "tv", "iterations": 100_000, "tolerance": 0}
_PIXELS = """(canvas, [rows, columns]) => {
    const { width, height } = canvas;
    const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
    const side = Math.min(width / columns, height / rows);
    const at = (i, count, extent) => Math.floor(extent / 2 + (i + 0.5 - count / 2) * side);
    return JSON.stringify(Array.from({ length: rows * columns }, (_, n) => {
        const row = at(Math.floor(n / columns), rows, height);
        const first = row * width + at(n % columns, columns, width);
        return [...data.subarray(4 * first, 4 * first + 3)];
    }));
}"""


def pixels(canvas, shape):
    """The colours at the middles of a plane's voxels, when it is fitted to the canvas."""
    return np.reshape(json.loads(canvas.evaluate(_PIXELS, shape)), (*shape, 3))


def is_drawn(canvas, values, low, high, columns=slice(None)):
    wanted = 255 * np.clip((values - low) / (high - low), 0, 1)
    return np.abs(pixels(canvas, values.shape) - wanted[..., None])[:, columns].max() <= 1


class Tab:
    def __init__(self, page, caller):
        self.page, self.caller = page, caller
        self.canvas = page.locator(".stage canvas")
        self.url = str(caller.base_url).rstrip("/") + "/"
        self.downloaded = None  # the name of the last file
        self.requests, self._errors, self._tolerated = [], [], []
        page.on("request", lambda request: self.requests.append(request))
        page.on("pageerror", lambda error: self._errors.append(error.stack))
        page.on("console", lambda line: line.type == "error" and self._errors.append(line.text))

    def tolerate(self, *texts):
        """Chromium itself logs each request that fails, even one that the test makes fail."""
        self._tolerated += texts

    def complaints(self):
        errors = [e for e in self._errors if not any(text in e for text in self._tolerated)]
        urls = [request.url.removeprefix("blob:") for request in self.requests]
        return errors + [f"asked another host: {u}" for u in urls if not u.startswith(self.url)]

    def visit(self, **fields):
        """Follow a link that signs in."""
        fragment = urlencode({"key": self.caller.key, **fields}, quote_via=quote)
        self.page.goto(f"{self.url}#{fragment}")
        expect(self.button("Sign out")).to_be_visible()
        return self.page

    def place(self):
        return dict(parse_qsl(urlsplit(self.page.evaluate("location.href")).fragment))

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def link(self, name):
        return self.page.get_by_role("link", name=name)

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def sees(self, text):
        expect(self.page.get_by_text(text).first).to_be_visible()

    def shows(self, frame, axis, index):
        """Wait until the viewer has drawn this plane."""
        expect(self.canvas).to_have_accessible_name(f"Frame {frame}, {axis} {index}")

    def unfold(self):
        self.page.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")

    def clipboard(self):
        self.sees("copied.")
        return self.page.evaluate("navigator.clipboard.readText()")

    def download(self, link):
        with self.page.expect_download() as download:
            self.link(link).click()
        self.downloaded = download.value.suggested_filename
        return download.value.path()

    def drag(self, locator, start, stop):
        """Across an element, between two shares of its width."""
        locator.scroll_into_view_if_needed()
        box = locator.bounding_box()
        y = box["y"] + box["height"] / 2
        self.page.mouse.move(box["x"] + start * box["width"], y)
        self.page.mouse.down()
        self.page.mouse.move(box["x"] + stop * box["width"], y, steps=3)
        self.page.mouse.up()

    def has_no_markup(self):
        assert self.page.locator("#bold, img[src=x]").count() == 0


def new_user(server, home, name, *flags):
    """Somebody with a token of their own, and no jobs."""
    key = invoke("token", "create", name, "--home", home, *flags).stdout.strip()
    return Caller(server.base_url, key)
