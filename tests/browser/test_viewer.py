import io
import re

import numpy as np
import pytest
import tifffile
from PIL import Image
from playwright.sync_api import expect

from browser.tabs import is_drawn
from service.harness import eventually


def plane(server, job, frame, axis, index):
    where = {"frame": frame, "axis": axis, "index": index, "format": "npy"}
    return np.load(io.BytesIO(server.get(f"/v1/jobs/{job['id']}/slice", params=where).content))


def companions(server, job):
    return server.get("/v1/jobs", params={"q": f"compare with {job['id']}"}).json()["jobs"]


@pytest.mark.essential
def test_scrubbing_draws_each_plane_with_one_contrast(tab, server, finished):
    contrast = finished["result"]["display_range"]
    tab.visit(job=finished["id"])
    for frame, axis, index in [(5, "z", 1), (2, "y", 30), (7, "x", 11)]:
        tab.button(axis.upper()).click()
        tab.field("Time").fill(str(frame))
        tab.field("Slice").fill(str(index))
        tab.shows(frame, axis, index)
        assert is_drawn(tab.canvas, plane(server, finished, frame, axis, index), *contrast)

    tab.sees("frame 7 (0–7)")
    tab.field("White value").fill("0.05")
    tab.field("Black value").fill("0.01")
    tab.field("Time").press("ArrowLeft")
    tab.shows(6, "x", 11)
    assert is_drawn(tab.canvas, plane(server, finished, 6, "x", 11), 0.01, 0.05)
    assert not any("/result" in request.url for request in tab.requests)


def test_the_contrast_s_handles_follow_a_value_far_off_their_track(tab, finished):
    tab.visit(job=finished["id"], frame=0, low=0, high=8)
    tab.field("White").press("ArrowLeft")
    expect(tab.field("White value")).to_have_value("7.96")


def test_the_cursor_reads_values_and_the_scale_bar_follows_the_zoom(tab, server, finished):
    page = tab.visit(job=finished["id"], frame=1)
    tab.shows(1, "z", 2)
    tab.sees("0.150 s · 0.75 half-turns")
    canvas, reading = page.locator("canvas"), tab.field("Value under the cursor")
    box = canvas.bounding_box()
    voxel = box["height"] / 48
    canvas.hover(position={"x": box["width"] / 2 + 6.5 * voxel, "y": 10.5 * voxel})
    expect(reading).to_contain_text("x 30, y 10")
    value = float(reading.inner_text().split("·")[1].split()[0])
    assert value == pytest.approx(plane(server, finished, 1, "z", 2)[10, 30], rel=1e-3)

    page.mouse.wheel(0, -800)
    assert eventually(lambda: tab.place().get("zoom")) == "4"
    expect(reading).to_contain_text("x 30, y 10")
    micrometres = float(page.locator(".scale-bar").inner_text().removesuffix("µm"))
    bar = page.locator(".scale-bar i").bounding_box()["width"]
    assert bar == pytest.approx(micrometres / 2.5 * 4 * voxel, rel=0.01)

    before = float(tab.place()["x"])
    tab.drag(canvas, 0.3, 0.5)
    after = pytest.approx(before - 0.2 * box["width"] / (4 * box["height"]), abs=0.002)
    eventually(lambda: float(tab.place()["x"]) == after)


def test_the_keyboard_sets_a_view_that_its_link_restores(open_tab, tab, server, finished):
    page = tab.visit(job=finished["id"], frame=0)
    tab.shows(0, "z", 2)
    for key in ["End", "ArrowLeft", "y", "ArrowDown", "+", "+", "Shift+ArrowRight"]:
        page.keyboard.press(key)
    tab.shows(6, "y", 25)
    tab.button("Copy a link to this view").click()
    link, picture = tab.clipboard(), page.locator("canvas").evaluate("c => c.toDataURL()")
    assert "zoom=2&x=0.55" in link

    other = open_tab(server)
    other.visit().goto(link)
    other.shows(6, "y", 25)
    assert other.page.locator("canvas").evaluate("c => c.toDataURL()") == picture
    other.page.keyboard.press(" ")
    expect(other.button("Pause")).to_be_visible()


def test_nonsense_in_a_link_is_ignored(tab, finished):
    nonsense = {"axis": "constructor", "index": "1e9", "frame": "-4", "low": "9", "zoom": "NaN"}
    tab.visit(job=finished["id"], **nonsense)
    tab.shows(0, "z", 3)


def test_a_late_plane_does_not_replace_a_newer_one(tab, server, finished):
    held = []
    tab.page.route(re.compile(r"index=2&frame=5"), lambda route: held.append(route))
    page = tab.visit(job=finished["id"], frame=0)
    tab.field("Time").fill("5")
    eventually(lambda: page.title() and held)
    tab.field("Time").fill("3")
    tab.shows(3, "z", 2)
    with page.expect_request_finished(lambda request: "frame=5" in request.url):
        held[0].continue_()
    page.evaluate("new Promise(done => setTimeout(() => requestAnimationFrame(done), 100))")
    assert is_drawn(
        tab.canvas, plane(server, finished, 3, "z", 2), *finished["result"]["display_range"]
    )


def test_the_cache_of_planes_is_bounded(tab):
    held = tab.visit().evaluate("""async () => {
        const { Planes } = await import("./page/viewer/planes.js");
        const header = "{'descr': '<f4', 'fortran_order': False, 'shape': (2048, 2048), }";
        const fetchElse = fetch;
        window.fetch = async (url, options) => {
            if (!url.includes("slice")) return fetchElse(url, options);
            const file = new Uint8Array(128 + 4 * 2048 * 2048);
            file.set([0, 0, 0, 0, 0, 0, 1, 0, 118, 0, ...new TextEncoder().encode(header)]);
            return { ok: true, arrayBuffer: async () => file.buffer };
        };
        let arrived;
        const planes = new Planes(() => arrived(), new AbortController().signal);
        const cuts = Array.from({ length: 20 }, (_, frame) => ({ job: "j", frame }));
        for (const cut of cuts)
            await new Promise((done) => { arrived = done; planes.want([cut], []) });
        return cuts.filter((cut) => planes.get(cut)).map((cut) => cut.frame);
    }""")
    assert held == list(range(5, 20))  # the latest that fit in 256 MB


def test_the_wipe_shows_fbp_at_the_same_instant(tab, server, finished):
    result = finished["result"]
    page = tab.visit(job=finished["id"], frame=4)
    tab.button("Compare with FBP").click()
    wipe = page.get_by_role("slider", name="and FBP")
    expect(wipe).to_be_visible()
    (fbp,) = [server.job(job["id"]) for job in companions(server, finished)]
    assert fbp["result"]["half_turn"] == result["half_turn"]
    assert fbp["result"]["parameters"]["method"] == "fbp"
    assert fbp["result"]["parameters"]["center"] == result["parameters"]["center"]
    ours, theirs = (plane(server, job, 4, "z", 2) for job in (finished, fbp))
    assert is_drawn(tab.canvas, np.hstack([ours[:, :24], theirs[:, 24:]]), *result["display_range"])
    assert not is_drawn(tab.canvas, ours, *result["display_range"])

    tab.drag(wipe, 0.5, -13)
    eventually(lambda: is_drawn(tab.canvas, theirs, *result["display_range"]))
    eventually(lambda: float(tab.place().get("wipe", 1)) < 0.1)
    page.reload()
    expect(wipe).to_be_visible()
    assert [job["id"] for job in companions(server, finished)] == [fbp["id"]]

    page.goto("about:blank")
    server.delete(f"/v1/jobs/{fbp['id']}")
    tab.visit(job=finished["id"], wipe=0.5)
    expect(wipe).to_be_visible()


def test_a_large_result_is_compared_a_slice_at_a_time(tab, server):
    job = server.succeeded(server.submit(parameters={"iterations": 3, "binning": 2}))
    as_if_large = job | {"result": job["result"] | {"bytes": 10**11}}
    tab.page.route(f"**/v1/jobs/{job['id']}", lambda route: route.fulfill(json=as_if_large))
    tab.tolerate("status of 404")  # planes fetched ahead may cross with the removal of their job
    page = tab.visit(job=job["id"], frame=0, wipe=0.5)
    for index, rows in [(1, [2, 4]), (0, [0, 2])]:
        tab.field("Slice").fill(str(index))
        tab.shows(0, "z", index)
        expect(page.get_by_role("slider", name="and FBP")).to_be_visible()
        eventually(lambda: len(companions(server, job)) == 1)
        assert companions(server, job)[0]["parameters"]["rows"] == rows
    tab.button("X").click()
    tab.sees("one z slice at a time")

    tab.button("Delete").click()
    tab.button("Delete the job").click()
    eventually(lambda: page.title() and not companions(server, job))


def test_the_slice_in_view_is_exported(tab, server, finished):
    tab.visit(job=finished["id"], frame=3, axis="y", index=20)
    with Image.open(tab.download("animation as a GIF")) as animation:
        assert animation.n_frames == 8
        assert animation.width / animation.height == 48 / 4
    exported = tifffile.imread(tab.download("this plane as a TIFF"))
    np.testing.assert_array_equal(exported, plane(server, finished, 3, "y", 20))
