import json
import os
import re
import shutil
import subprocess
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile
from playwright.sync_api import expect

from browser.tabs import MARKUP, OFFLINE, SCENE
from rectv_api.scans.demo import demo_file
from rectv_core.parameters import Parameters
from rectv_core.scans.rock import Rock
from rectv_jobs.home import Home
from service.harness import eventually

UPLOAD = "**/v1/uploads/*"


def started_job(tab):
    tab.button("Reconstruct").click()
    return tab.caller.job(eventually(lambda: tab.place().get("job")))


@pytest.mark.essential
def test_a_scan_is_uploaded_inspected_narrowed_and_reconstructed(tab, data):
    page = tab.visit(new="")
    page.get_by_label("Drop a scan here").set_input_files(data / MARKUP / f"{MARKUP}.h5")
    expect(page.locator("dt:text('Centre found') + dd")).to_contain_text("column")
    found = page.locator("dt:text('Centre found') + dd").inner_text().split()[1]
    assert float(found) == pytest.approx(SCENE.center, abs=0.25)
    for kind in ("projection", "sinogram"):
        expect(page.get_by_alt_text(f"A {kind} of the scan")).to_have_js_property(
            "naturalWidth", 48
        )
    tab.sees(f"{4 * 8 * 4 * 48 * 48 / 1000:.0f} kB")

    tab.sees(f"moves in {page.locator('rect.moving').count()} of 4 half-turns")
    tab.drag(page.get_by_label("Motion in each half-turn"), 0.7, 0.3)
    tab.sees("Half-turns 1 to 2 (2 in all)")
    tab.sees(f"{4 * 4 * 4 * 48 * 48 / 1000:.0f} kB")
    tab.field("Name").fill(MARKUP)
    job = started_job(tab)
    assert (job["name"], job["parameters"]) == (MARKUP, {"half_turns": [1, 3]})
    expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
    expect(tab.button("Pause")).to_be_visible()
    assert MARKUP in page.title()
    tab.has_no_markup()


def test_an_upload_resumes_after_a_break_and_after_a_reload(tab, server, tmp_path):
    content, piece = os.urandom(2**24 + 1000), 2**24
    (file := tmp_path / "large.h5").write_bytes(content)
    offsets = []

    def break_the_second_piece(route):
        offset = route.request.headers.get("upload-offset")
        route.abort() if offset == str(piece) else route.continue_()

    tab.tolerate(OFFLINE, "status of 422")  # and what arrives is no scan
    page = tab.visit(new="")
    page.route(UPLOAD, break_the_second_piece)
    page.get_by_label("Drop a scan here").set_input_files(file)
    tab.sees("Connection lost")
    tab.button("Pause").click()
    tab.sees("Paused at 16.8 MB")
    page.unroute(UPLOAD)
    page.reload()
    tab.sees("Drop it again to resume")

    page.on("request", lambda request: offsets.append(request.headers.get("upload-offset")))
    page.get_by_label("Drop a scan here").set_input_files(file)
    expect(page.get_by_role("heading", name="New job: large.h5")).to_be_visible()
    assert list(filter(None, offsets)) == [str(piece)]
    tab.link("Choose another scan").click()
    tab.button("Delete large.h5").click()
    tab.button("Delete").click()
    expect(tab.link("large.h5")).to_be_hidden()


def test_a_dropped_file_is_not_spliced_onto_its_namesake(tab, server):
    namesake = server.post("/v1/uploads", json={"name": "twin.h5", "bytes": 4}).json()
    server.patch(f"/v1/uploads/{namesake['id']}", content=b"ab", headers={"Upload-Offset": "0"})
    tab.tolerate("status of 422")
    page = tab.visit(new="")
    dropped = page.evaluate_handle("new DataTransfer()")
    dropped.evaluate("dropped => dropped.items.add(new File(['wxyz'], 'twin.h5'))")
    page.get_by_text("Drop a scan here").dispatch_event("drop", {"dataTransfer": dropped})
    assert eventually(lambda: tab.place().get("scan")) != namesake["scan"]
    assert server.get(f"/v1/uploads/{namesake['id']}").json()["offset"] == 2


def test_a_browsed_scan_is_copied_as_a_curl_command_that_says_the_same(tab, data):
    page = tab.visit(new="")
    files = page.get_by_role("list", name="Files")
    files.get_by_role("button", name=MARKUP).click()
    files.get_by_role("link", name=f"{MARKUP}.h5").click()
    expect(page.get_by_role("heading", name=MARKUP)).to_be_visible()
    tab.has_no_markup()
    tab.sees("Computing")
    tab.unfold()
    typed = {
        "Detector rows to": "2",
        "Memory limit": "2GB",
        "Projections to leave out": "7, 20:30",
        "Projections a half-turn": "48",
        "Name": MARKUP,
    }
    for label, text in typed.items():
        tab.field(label).fill(text)
    tab.field("Binning").select_option(label="2")
    tab.field("Zinger removal").select_option(label="off")
    tab.button("Copy as curl").click()

    script = "curl() { printf '%s\\n' \"$@\"; }; RECTV_API_KEY=k; " + tab.clipboard()
    words = subprocess.check_output(["sh", "-c", script], text=True).splitlines()
    assert words[:3] == [f"{tab.url}v1/jobs", "-H", "Authorization: Bearer k"]
    assert json.loads(words[-1]) == {
        "scan": str(data / MARKUP / f"{MARKUP}.h5"),
        "name": MARKUP,
        "parameters": {
            "rows": [0, 2],
            "binning": 2,
            "zingers": False,
            "exclude": [7, [20, 30]],
            "angles": {"per_half_turn": 48},
            "memory_limit": "2GB",
        },
    }


def test_every_parameter_is_explained_and_its_errors_stand_beside_it(tab):
    page = tab.visit(new="", scan="scan.h5")
    tab.sees("Computing")
    tab.unfold()
    for name in Parameters.model_fields.keys() - {"version"}:  # a mark, which nobody types
        field = page.locator(f".fields > [data-parameter={name}]")
        assert field.locator("> .hint").inner_text(), name
        assert field.locator("label, legend").first.inner_text() != name
    expect(tab.field("Time steps")).to_have_attribute("placeholder", "8")

    tab.tolerate("status of 422")
    tab.field("Frames").fill("many")
    tab.field("Energy (keV)").fill("20")
    tab.button("Reconstruct").click()
    expect(page.locator("[data-parameter=frames] .error")).to_contain_text("integer")
    expect(page.locator("[data-parameter=distance_mm] .error")).to_contain_text("required")
    tab.field("Frames").clear()
    tab.field("Energy (keV)").clear()
    tab.field("Centre of rotation").fill("900")
    expect(page.locator(".fields > [data-parameter=center] .error")).to_contain_text("0 to 47")
    expect(page.locator("[aria-invalid]")).to_have_count(1)


def test_a_scan_that_cannot_be_read_says_why_and_leads_to_the_remedy(tab, data):
    tab.tolerate("status of 422")
    page = tab.visit(new="")
    tab.field("Or type its path").fill("notes.txt")
    tab.button("Open").click()
    expect(page.get_by_label("What the scan holds").get_by_role("alert")).to_contain_text("notes")
    expect(tab.button("Try one slice")).to_be_disabled()

    with h5py.File(shutil.copy(data / "scan.h5", data / "no-angles.h5"), "a") as file:
        del file["exchange/theta"]
    page.goto(f"{tab.url}#new&scan=no-angles.h5")
    tab.button("Go to “Angles”").click()
    expect(page.locator("[data-parameter=angles] > .error")).to_contain_text("no angles")
    expect(tab.field("Projections a half-turn")).to_be_focused()
    page.keyboard.insert_text("48")
    tab.sees("4 × 48 projections")
    expect(page.get_by_text("has no angles")).to_have_count(0)


def test_trials_give_images_whose_values_are_taken_by_a_click(tab, server):
    def trials():
        return server.get("/v1/jobs", params={"q": "Trial slice"}).json()["jobs"]

    page = tab.visit(new="", scan="scan.h5")
    tab.field("Sinogram of row").fill("1")
    tab.button("Try one slice").click()
    tab.sees("Row 1. Click an image")
    expect(page.locator(".tile img")).to_have_js_property("naturalWidth", 48)

    tab.button("Centre").click()
    expect(page.locator(".tile img:visible")).to_have_count(9)
    expect(chosen := page.locator(".tile").nth(4)).to_contain_text("rectv's choice")
    page.set_viewport_size({"width": 320, "height": 800})
    assert chosen.evaluate("tile => tile.scrollWidth <= tile.clientWidth")
    page.set_viewport_size({"width": 1280, "height": 800})
    tab.field("Centre of rotation: values to try").fill("24, 25.25")
    tab.button("Sweep again").click()
    expect(page.locator(".tile img:visible")).to_have_count(2)
    tab.sees("None has")
    tab.button("One at a time").click()
    expect(page.locator(".tile:visible")).to_have_text("25.25nearest")
    assert page.locator(".tile:visible").bounding_box()["width"] >= 480
    page.keyboard.press("ArrowLeft")
    expect(page.locator(".tile:visible")).to_have_text("24")
    with page.expect_request(lambda request: "high=0.5" in request.url):
        tab.field("White value").fill("0.5")
        tab.field("White value").press("Enter")
    tab.button("Side by side").click()
    tab.button("Centre of rotation 25.25").click()
    job = started_job(tab)
    assert job["parameters"] == {"center": 25.25}
    eventually(lambda: not trials())
    server.succeeded(job["id"])


def test_a_folder_of_tiffs_is_uploaded_and_its_error_mends_itself(tab, home, tmp_path):
    (folder := tmp_path / "größe 泡" / ("long " * 30).strip()).mkdir(parents=True)
    for number, image in enumerate(SCENE.line_integrals()[:48:4]):
        tifffile.imwrite(folder / f"p_{number}.tif", image)
    np.savetxt(folder.parent / "angles.txt", [0] * 4 + list(SCENE.degrees[:48:4]))
    tab.tolerate("status of 422")
    page = tab.visit(new="")
    tab.field("Folder").set_input_files(folder.parent)
    tab.button("Set “Entries to use” to 4 : 16").click()
    tab.sees("1 × 12 projections")
    upload = home / "uploads" / tab.place()["scan"].removeprefix("upload:").split("/")[0]
    arrived = {file.name: file.read_bytes() for file in upload.glob(f"*/*/{folder.name}/*")}
    assert arrived == {file.name: file.read_bytes() for file in folder.iterdir()}

    page.goto(f"{tab.url}#new")
    page.get_by_label("Drop a scan here").set_input_files(list(folder.iterdir()))
    tab.button("Go to “Angles”").click()
    page.keyboard.insert_text("12")
    tab.sees("1 × 12 projections")


def test_the_demo_has_depth_for_three_views_and_a_size_for_the_scale_bar(tab, server, tmp_path):
    upload = server.upload(demo_file(Home(tmp_path)).read_bytes(), "demo.h5")
    page = tab.visit(new="", scan=upload["scan"], parameters='{"center": 63.5}')
    tab.sees("128 × 40 pixels")
    expect(page.locator("dt:text('Pixel size') + dd")).to_have_text("3 µm")


def test_parameters_outlast_a_reload_and_another_scan(tab, finished):
    page = tab.visit(new="", **{"from": finished["id"]})
    tab.sees("Computing")
    tab.unfold()
    tab.field("Method").select_option(index=0)
    expect(tab.field("Method").locator(":checked")).to_contain_text("automatic")
    tab.tolerate("status of 422")
    tab.field("Pixel size (µm)").fill("1,250")
    expect(page.locator("[data-parameter=pixel_size_um] .error")).to_contain_text("such as 2.5")
    tab.field("Pixel size (µm)").fill("3,5")
    eventually(lambda: "3.5" in tab.place().get("parameters", ""))
    page.reload()
    expect(tab.field("Name")).to_have_value("finished")
    tab.link("Choose another scan").click()
    page.get_by_role("list", name="Files").get_by_role("link", name="scan.h5").click()
    tab.sees("Kept from the scan before: Most iterations, Pixel size")
    expect(tab.field("Pixel size (µm)")).to_have_value("3.5")
    tab.button("Clear them").click()
    expect(tab.field("Most iterations")).to_have_value("")


def test_the_half_turns_of_a_faint_change_are_offered(tab, tmp_path):
    Rock(64, 2, 16, 48, contrast=0.1, filling=(0.45, 0.55)).save(tmp_path / "rock.h5")
    page = tab.visit(new="")
    with page.expect_response("**/v1/scans/inspect") as response:
        page.get_by_label("Drop a scan here").set_input_files(tmp_path / "rock.h5")
    start, stop = response.value.json()["advised_half_turns"]
    tab.sees("may change faintly")
    tab.sees("Changes show in rows 0 to 1.")
    assert page.locator("rect.faint").count() > 0
    tab.button("Only when it changes").click()
    tab.sees(f"Half-turns {start} to {stop - 1}")


def test_a_reference_is_chosen_from_the_files_or_uploaded(tab, data, tmp_path):
    rock = Rock(columns=48, rows=1, half_turns=2, per_half_turn=48)
    (folder := data / "sandstone").mkdir()
    rock.save(folder / "wet.h5")
    replace(rock, seed=1).save(folder / "other.h5")
    replace(rock, contrast=0, half_turns=1, center_offset=1).save(tmp_path / "dry.h5")
    tab.tolerate("status of 422")
    page = tab.visit(new="", scan="sandstone/wet.h5")
    page.get_by_text("Scan from before the experiment").click()

    tab.button("Choose the reference scan").click()
    page.get_by_role("button", name="sandstone").click()
    tab.link("other.h5").click()
    expect(tab.field("Reference scan")).to_have_value(str(folder / "other.h5"))
    expect(page.locator("[data-parameter=reference] .error")).to_contain_text("another sample")

    tab.button("Choose the reference scan").click()
    page.get_by_label("Drop a scan here").set_input_files(tmp_path / "dry.h5")
    expect(tab.field("Its own centre")).to_have_attribute("placeholder", re.compile(r"^24\.[45]"))
    job = started_job(tab)
    assert re.fullmatch(r"upload:\w+/dry\.h5", job["parameters"]["reference"])
    assert tab.caller.succeeded(job["id"])["result"]["parameters"]["method"] == "tv"
