"""What the page shows and downloads is what NumPy gets from the result file."""

import io
import re
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from playwright.sync_api import expect

from browser.tabs import MARKUP, is_drawn, pixels
from service.harness import eventually

PER_MM = 1000 / 2.5
HEAT = np.linspace(20, 90, 8)


@pytest.fixture(scope="module")
def job(server, data, home):
    """With logs, and a field that is known: up and to the right, and trusted on the left."""
    with h5py.File(shutil.copy(data / "scan.h5", data / "logged.h5"), "a") as file:
        file["measurement/sample/temperature"] = np.linspace(15, 95, 192)
        file["measurement/sample/load"] = np.linspace(15, 95, 192)
        file["measurement/sample/load"].attrs["units"] = "N"
    scales = {"pixel_size_um": 2.5, "half_turn_seconds": 0.2}
    given = {"method": "flow", "iterations": 4, "center": 25, **scales}
    job = server.succeeded(server.submit("logged.h5", given))
    with h5py.File(home / "jobs" / job["id"] / "result.h5", "r+") as file:
        file["entry/logs/temperature/value"][...] = HEAT
        file["entry/data/time"][4:] += 60  # a pause
        file["entry/motion/velocity"][...] = 0, 4, 3
        file["entry/motion/trust"][...] = 0.5 - file["entry/motion/x"][()] / 48
    return job


@pytest.fixture(scope="module")
def volume(home, job):
    with h5py.File(home / "jobs" / job["id"] / "result.h5") as file:
        return file["entry/data/volume"][()]


def on_screen(canvas, row, column, shape=(48, 48)):
    box = canvas.bounding_box()
    side = min(box["width"] / shape[1], box["height"] / shape[0])
    x = box["x"] + box["width"] / 2 + (column + 0.5 - shape[1] / 2) * side
    return x, box["y"] + box["height"] / 2 + (row + 0.5 - shape[0] / 2) * side


def draw(tab, start, end):
    canvas, mouse = tab.page.locator(".stage canvas").first, tab.page.mouse
    mouse.move(*on_screen(canvas, *start))
    mouse.down()
    mouse.move(*on_screen(canvas, *end), steps=2)
    mouse.up()


def assert_plots(line, values):
    """A chart's line has the shape of these values, to a tenth of a pixel."""
    heights = np.array(re.findall(r"[ML][\d.]+ ([\d.]+)", line.get_attribute("d")), float)
    slope, level = np.polyfit(values, heights, 1)
    assert slope < 0
    np.testing.assert_allclose(level + slope * values, heights, atol=0.1)


def ball(volume, z, y, x, radius):
    zs, ys, xs = np.ogrid[:4, :48, :48]
    return volume[:, (zs - z) ** 2 + (ys - y) ** 2 + (xs - x) ** 2 <= radius**2].astype(float)


def test_regions_give_their_curves_beside_the_motion_and_the_log(tab, job, volume):
    page = tab.visit(job=job["id"], frame=5)
    tab.shows(5, "z", 2)
    tab.button("Region").click()
    draw(tab, (20, 14), (23, 18))
    draw(tab, (30, 33), (30, 33))
    balls = ball(volume, 2, 20, 14, 5), ball(volume, 2, 30, 33, 3)
    readings = page.get_by_role("list", name="Regions").locator("output")
    expect(readings).to_contain_text(["±", "±"])
    for number, voxels in enumerate(balls):
        shown = np.array(
            re.fullmatch("(.*) ± (.*) /mm", readings.nth(number).inner_text()).groups(), float
        )
        assert shown == pytest.approx(PER_MM * np.array([voxels[5].mean(), voxels[5].std()]), 6e-3)
        assert_plots(page.locator(f".chart .series-{number} .line"), voxels.mean(1))
    expect(page.get_by_role("img", name="Attenuation (/mm)")).to_be_visible()
    expect(page.get_by_role("img", name="Motion (%")).to_be_visible()
    levels = page.get_by_role("img", name="load (N)").locator("text")
    expect(levels).to_have_text(["40", "80"])
    tab.field("Log").select_option(label="temperature")
    assert_plots(log := page.locator(".chart .log .line"), HEAT)
    steps = np.diff(np.array(re.findall(r"[ML]([\d.]+)", log.get_attribute("d")), float))
    assert steps[3] > 0.98 * steps.sum()

    tab.field("What to plot").select_option(label="Fraction above")
    tab.field("Threshold").fill("0,02")
    tab.field("Threshold").press("Enter")
    eventually(lambda: tab.place().get("threshold") == "0.02")
    page.reload()
    expect(readings.first).to_contain_text(f"{balls[0].shape[1]} voxels")
    tab.sees("Fraction above 0.02 /pixel (8 /mm)")
    above = (balls[0] > 0.02).mean(1)
    assert float(readings.first.inner_text().split()[0]) == pytest.approx(above[5], rel=1e-3)
    table = np.genfromtxt(tab.download("Region 1 as CSV"), delimiter=",", names=True)
    expected = {"mean": balls[0].mean(1), "std": balls[0].std(1), "fraction": above}
    for name, values in (expected | {"log_temperature": HEAT}).items():
        np.testing.assert_allclose(table[name], values, rtol=1e-7)
    assert tab.downloaded == f"logged-{job['id']}-curve-z2-y20-x14-r5.csv"


def test_a_mean_and_its_spread_have_the_same_decimals(tab):
    spelt = tab.visit().evaluate("""async () => {
        const { withSpread } = await import("./page/lib/format.js");
        const pairs = [[0.0061, 8.66e-5], [-2e-5, 0.0137], [12345, 6], [0, 0]];
        return pairs.map((pair) => withSpread(...pair));
    }""")
    assert spelt == ["0.006100 ± 0.000087", "-0.00002 ± 0.01370", "12345 ± 6", "0.000 ± 0.000"]


def test_what_was_drawn_last_comes_into_sight(tab, job):
    page = tab.visit(job=job["id"], frame=2, regions="2,9,9,1;2,20,9,1;2,30,9,1")
    tab.shows(2, "z", 2)
    tab.button("Line").click()
    draw(tab, (40, 8), (10, 38))
    expect(page.get_by_role("img", name="Space-time cut")).to_be_in_viewport(ratio=1)
    tab.button("Region").click()
    draw(tab, (30, 33), (30, 33))
    expect(page.get_by_role("img", name="Attenuation (/mm)", exact=True)).to_be_in_viewport(ratio=1)


def test_a_single_frame_has_a_reading_and_no_curve(tab, server):
    job = server.succeeded(server.submit("scan.h5", {"method": "fbp", "frames": 1}))
    page = tab.visit(job=job["id"])
    tab.shows(0, "z", 2)
    tab.button("Region").click()
    draw(tab, (20, 14), (23, 18))
    expect(page.get_by_role("list", name="Regions").locator("output")).to_contain_text("±")
    expect(page.locator(".measures .chart:visible")).to_have_count(0)


def test_a_refused_measurement_says_why_in_plain_text(tab, job):
    page = tab.visit(job=job["id"], frame=2)
    tab.tolerate("status of 422")
    refusal = {"status": 422, "json": {"detail": "Ask for fewer `frames`."}}
    page.route(re.compile(r"/(curve|cut)\?"), lambda route: route.fulfill(**refusal))
    tab.shows(2, "z", 2)
    for tool in "Region", "Line":
        tab.button(tool).click()
        draw(tab, (20, 14), (23, 18))
    expect(page.get_by_text("Ask for fewer frames.")).to_have_count(2)


def test_a_line_gives_its_profile_and_its_cut(tab, job, volume):
    page = tab.visit(job=job["id"], frame=2, index=1)
    tab.shows(2, "z", 1)
    tab.button("Line").click()
    draw(tab, (40, 8), (10, 38))
    along = volume[:, 1, np.arange(40, 9, -1), np.arange(8, 39)]
    cut = page.get_by_role("img", name="Space-time cut")
    expect(cut).to_be_visible()
    expect(page.locator(".cut .times span")).to_have_text(["0.050 s", "60.750 s"])
    greys = cut.evaluate("c => [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]")
    expected = np.interp(along, job["result"]["display_range"], (0, 255))
    np.testing.assert_allclose(np.reshape(greys[::4], along.shape), expected, atol=0.51)
    assert_plots(page.locator(".profile .line"), along[2])
    cut.click(position={"x": 20, "y": cut.bounding_box()["height"] * 6.5 / 8})
    expect(tab.field("Time")).to_have_value("6")
    assert_plots(page.locator(".profile .line"), along[6])
    table = np.loadtxt(tab.download("The line as CSV"), np.float32, delimiter=",", skiprows=1)
    np.testing.assert_array_equal(table[:, 4:].T, along)
    assert table[-1, 0] == pytest.approx(2.5 * 30 * 2**0.5)
    assert tab.downloaded.endswith("-cut-from1_40_8-to1_10_38.csv")


def test_a_box_and_what_is_in_view_are_downloaded(tab, job, volume):
    page = tab.visit(job=job["id"], frame=0)
    tab.shows(0, "z", 2)
    tab.button("Box").click()
    draw(tab, (30, 9), (12, 20))
    tab.field("Frames").fill("2:99")
    tab.sees("Frames must be START:STOP within 0:8")
    tab.field("Frames").fill("2:5")
    tab.sees("3 frames of 12 × 19 × 4")
    with h5py.File(tab.download("Download the crop")) as file:
        np.testing.assert_array_equal(file["entry/data/volume"], volume[2:5, :, 12:31, 9:21])
    tab.button("Close").click()

    page.goto(f"{tab.url}#job={job['id']}&frame=0&axis=y&zoom=4&x=0.375&low=0&high=0.03")
    tab.shows(0, "y", 24)
    tab.button("Crop").click()
    tab.field("Format").select_option(label="TIFF")
    tab.field("Bits").select_option("8")
    page.get_by_label("Span the contrast shown").check()
    with zipfile.ZipFile(tab.download("Download the crop")) as archive:
        stack = tifffile.imread(io.BytesIO(archive.read("volume.tif")))
        assert "velocity.tif" in archive.namelist()
    expected = np.interp(volume[..., 12:24], (0, 0.03), (0, 255))
    np.testing.assert_allclose(stack, expected, atol=0.51)


def test_three_views_are_linked_and_show_a_difference_or_a_colour_map(tab, job, volume):
    contrast = low, high = job["result"]["display_range"]
    page = tab.visit(job=job["id"], frame=1)
    tab.shows(1, "z", 2)
    tab.button("Three views").click()
    views = page.locator(".stage canvas")
    expect(views.nth(2)).to_have_accessible_name("Frame 1, x 24")
    draw(tab, (17, 30), (17, 30))
    expect(views.nth(1)).to_have_accessible_name("Frame 1, y 17")
    page.mouse.click(*on_screen(views.nth(1), 0, 11, (4, 48)))
    planes = {"z 0": volume[1, 0], "y 17": volume[1, :, 17], "x 11": volume[1, :, :, 11]}
    for number, (name, plane) in enumerate(planes.items()):
        expect(views.nth(number)).to_have_accessible_name(f"Frame 1, {name}")
        assert is_drawn(views.nth(number), plane, *contrast)

    tab.field("Colours").select_option(label="Inverted")
    eventually(lambda: is_drawn(views.first, -volume[1, 0], -high, -low))
    tab.button("Difference").click()
    tab.field("Time").fill("6")
    expect(views.first).to_have_accessible_name("Frame 6, z 0")
    change = (volume[6, 0] - volume[1, 0]) / (high - low)
    red, _, blue = np.moveaxis(pixels(views.first, (48, 48)), -1, 0)
    clear = np.abs(change) > 0.02
    assert clear.any()
    np.testing.assert_array_equal(np.sign(red - blue)[clear], np.sign(change)[clear])
    page.mouse.move(*on_screen(views.first, 20, 20))
    expect(reading := tab.field("Value under the cursor")).to_contain_text("x 20, y 20")
    assert float(reading.inner_text().split()[5]) == pytest.approx(
        (high - low) * change[20, 20], 1e-3
    )


def test_the_velocity_shows_only_where_it_is_trusted(tab, job, volume):
    page = tab.visit(job=job["id"], frame=3, colours="viridis")  # which gives way to the speed's
    tab.field("Velocity").select_option("speed")
    tab.sees("Speed (µm/s)")
    canvas = page.locator(".stage canvas")
    eventually(lambda: np.ptp(pixels(canvas, (48, 48)), axis=-1)[:, :23].all())
    assert is_drawn(canvas, volume[3, 2], *job["result"]["display_range"], np.s_[25:])
    page.mouse.move(*on_screen(canvas, 20, 10))
    expect(tab.field("Value under the cursor")).to_contain_text("62.5 µm/s")

    page.evaluate("""() => {
        const proto = CanvasRenderingContext2D.prototype;
        window.strokes = [];
        for (const name of ["moveTo", "lineTo"]) {
            const real = proto[name];
            proto[name] = function (...point) { strokes.push(point); real.apply(this, point) };
        }
    }""")
    tab.field("Velocity").select_option("arrows")
    shafts = np.reshape(eventually(lambda: page.evaluate("strokes")), (-1, 6, 2))[:, :2]
    np.testing.assert_allclose(np.diff(shafts, axis=1) / 36 - [0.6, -0.8], 0, atol=0.01)
    assert shafts.mean(1)[:, 0].max() < canvas.bounding_box()["width"] / 2 + 1
    with h5py.File(tab.download("Velocity field alone, as .h5")) as file:
        assert file["entry/motion/velocity"][0, 0, 0, 0].tolist() == [0, 4, 3]


def test_a_node_that_is_not_trusted_does_not_slow_its_neighbour(tab):
    between = tab.visit().evaluate("""async () => {
        const { velocityAt } = await import("./page/viewer/velocity.js");
        const field = { values: [0, 4, 3, 1, 0, 0, 0, 0], width: 2, height: 1 };
        const at = (x) => velocityAt(field, { x, y: 0 }, field, { trusted_above: 0.5 });
        return [0.375, 0.625].map(at);
    }""")
    assert between == [[0, 4, 3], None]


def test_another_job_is_compared_at_the_same_place_and_time(tab, server, home, job, volume):
    given = {"method": "fbp", "center": 25, "binning": 2, "rows": [2, 4], "half_turns": [2, 4]}
    other = server.succeeded(server.submit("logged.h5", given, name=MARKUP))
    with h5py.File(home / "jobs" / other["id"] / "result.h5") as file:
        theirs = file["entry/data/volume"][1, 0].repeat(2, 0).repeat(2, 1)
    page = tab.visit(job=job["id"], frame=5, index=3)
    tab.field("Compare with").select_option(other["id"])
    expect(page.get_by_role("slider", name="Wipe between Flow and")).to_be_visible()
    both = np.hstack([volume[5, 3, :, :24], theirs[:, 24:]])
    assert is_drawn(page.locator("canvas"), both, *job["result"]["display_range"])
    tab.has_no_markup()
    tab.field("Slice").fill("1")
    tab.sees("does not have this slice")


def test_a_job_with_no_name_is_compared_by_its_method(tab, server, job):
    other = server.succeeded(server.submit("logged.h5", {"method": "tv", "center": 25}, name=None))
    page = tab.visit(job=job["id"], frame=5, versus=other["id"], wipe=0.5)
    expect(page.get_by_role("slider", name="Wipe between Flow and TV")).to_be_visible()
    expect(tab.field("Compare with").locator(":checked")).to_contain_text("TV · ")


def test_a_stored_contrast_that_a_speck_spoiled_gives_way(tab, job):
    high = job["result"]["display_range"][1]
    spoiled = job | {"result": job["result"] | {"display_range": [0, 100 * high]}}
    tab.page.route(f"**/v1/jobs/{job['id']}", lambda route: route.fulfill(json=spoiled))
    tab.visit(job=job["id"], frame=0)
    white = tab.field("White value")
    eventually(lambda: float(white.input_value()) == pytest.approx(high, rel=0.2))
    white.fill("7")
    white.press("Enter")
    tab.button("Auto").click()
    assert float(white.input_value()) == pytest.approx(high, rel=0.2)


def test_a_link_is_made_and_revoked(tab, server, job, volume):
    page = tab.visit(job=job["id"], frame=0)
    page.get_by_text("Open in napari").click()
    tab.button("Make a link").click()
    url = tab.field("The link").input_value()
    np.testing.assert_array_equal(zarr.open_group(url, mode="r")["0"][2], volume[2])
    tab.button("Revoke this link").click()
    expect(tab.field("The link")).to_be_hidden()
    assert server.get(f"{url}/.zgroup").status_code == 403
