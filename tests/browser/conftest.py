import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from browser.tabs import ENDLESS, MARKUP, SCENE, Tab
from service.harness import serving, shrink_demo

PATIENCE_MS = 120_000  # allows for a loaded machine
# Chromium would emulate a GPU, and render an unseen address bar for every tab.
FRUGAL = ["--disable-gpu", "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup"]


# Not for the session: Playwright keeps an event loop running, which other tests would trip on.
@pytest.fixture(scope="package")
def chromium():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        reason = "there is no `chromium` on PATH; on Debian, `apt-get install chromium`"
        (pytest.fail if os.environ.get("RECTV_REQUIRE_BROWSER") else pytest.skip)(reason)
    expect.set_options(timeout=PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=FRUGAL)
        yield browser
        browser.close()


@pytest.fixture(scope="package")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("data")
    SCENE.save(folder / "scan.h5")
    (folder / MARKUP).mkdir()
    shutil.copy(folder / "scan.h5", folder / MARKUP / f"{MARKUP}.h5")
    (folder / "notes.txt").write_text("not a scan")
    return folder


@pytest.fixture(scope="package")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="package")
def server(chromium, data, home):
    shrink_demo(home, SCENE)
    with serving("--home", home, "--data-root", data, "--demo") as server:
        yield server


@pytest.fixture(scope="package")
def finished(server):
    scales = {"pixel_size_um": 2.5, "half_turn_seconds": 0.2}
    return server.succeeded(server.submit(parameters={"iterations": 8, **scales}, name="finished"))


@pytest.fixture
def open_tab(chromium):
    """Opens tabs that share no cookies. Any error in their consoles fails the test."""
    tabs = []

    def open_tab(caller, **options):
        context = chromium.new_context(
            **{"viewport": {"width": 1280, "height": 800}, **options},
            permissions=["clipboard-read", "clipboard-write"],
        )
        context.set_default_timeout(PATIENCE_MS)
        tabs.append(Tab(context.new_page(), caller))
        return tabs[-1]

    yield open_tab
    complaints = [complaint for tab in tabs for complaint in tab.complaints()]
    for tab in tabs:
        tab.page.context.close()
    assert complaints == []


@pytest.fixture
def tab(open_tab, server):
    return open_tab(server)


@pytest.fixture
def endless(server, finished):
    """A job that runs until it is stopped. After `finished`, which could not get past it."""
    job_id = server.submit(parameters=ENDLESS, name="endless")
    yield job_id
    server.delete(f"/v1/jobs/{job_id}")
