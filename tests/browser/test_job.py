import json
import re
import zipfile

import h5py
from playwright.sync_api import expect

from browser.tabs import MARKUP
from service.harness import eventually

UNLABELLED = """controls => controls
    .filter(c => !c.ariaLabel && !c.labels?.length && !(c.matches('a, button') && c.textContent))
    .map(c => c.outerHTML)"""


def test_a_running_job_is_watched_cancelled_and_deleted(tab, server, endless):
    page = tab.visit(job=endless)
    preview = page.get_by_alt_text("Live preview")
    plot = page.get_by_label("Convergence").get_by_role("img")
    tab.sees("Converging")
    expect(preview).to_have_js_property("naturalWidth", 48)
    for element, attribute in ((preview, "src"), (plot, "aria-label")):
        expect(element).not_to_have_attribute(attribute, element.get_attribute(attribute))

    tab.button("Cancel").click()
    tab.button("Keep it").click()
    assert server.job(endless)["status"] == "running"
    tab.button("Cancel").click()
    tab.button("Cancel the job").click()
    tab.sees("This job was cancelled")
    assert server.job(endless)["status"] == "dismissed"

    tab.tolerate("status of 404")  # a refresh may cross with the deletion
    tab.button("Delete").click()
    tab.button("Delete the job").click()
    expect(page.get_by_role("heading", name="Jobs", exact=True)).to_be_visible()
    page.go_back()
    tab.sees("There is no such job")


def test_a_job_that_waits_for_the_compiler_says_so(tab, server, endless):
    words = "Compiling the solver's kernels"
    state = {"status": "running", "stage": "preparing", "preview": None}
    job = server.job(endless) | state | {"compiling": True, "message": words}
    tab.page.route(f"**/v1/jobs/{endless}", lambda route: route.fulfill(json=job))
    tab.visit(job=endless)
    tab.sees(words)
    tab.sees("Later jobs will not wait for that")


def test_a_failed_job_says_why_and_is_run_again_with_changes(tab, server):
    failed = server.wait(server.submit(parameters={"center": 900, "frames": 2}, name=MARKUP))
    page = tab.visit(job=failed["id"])
    tab.sees(failed["message"].replace("`", ""))
    tab.has_no_markup()
    tab.tolerate("status of 422")
    tab.link("Run again with changes").last.click()
    tab.field("Centre of rotation").fill("25")  # unfolded by its error
    tab.button("Reconstruct").click()
    expect(page.locator("canvas")).to_be_visible()
    again = server.job(tab.place()["job"])
    assert (again["name"], again["parameters"]) == (MARKUP, {"center": 25, "frames": 2})


def test_the_result_is_downloaded_in_each_format(tab, finished):
    page = tab.visit(job=finished["id"])
    with h5py.File(tab.download("HDF5")) as file:
        assert list(file["entry/data/volume"].shape) == finished["result"]["shape"]
    for link, endings in {"TIFF zipped": ".tif", "Zarr": ("zarr.json", ".zarray")}.items():
        with zipfile.ZipFile(tab.download(link)) as archive:
            assert any(name.endswith(endings) for name in archive.namelist())

    plot = page.get_by_label("Convergence").get_by_role("img")
    expect(plot).to_have_accessible_name(re.compile(f"after {finished['result']['iterations']} "))
    page.get_by_text("Parameters as used").click()
    tab.sees("Centre of rotation")
    tab.sees("0 to 3 (4 in all)")
    tab.button("Copy as JSON").click()
    assert json.loads(tab.clipboard()) == finished["result"]["parameters"]


def test_the_fit_is_told_plotted_and_pictured(tab, finished):
    fit = finished["result"]["fit"]
    prediction = {"rows": [0, 2], "half_turn": [1, 2], "error": [1.1, 1.2], "fbp_error": [1.5, 1.7]}
    job = finished | {"result": finished["result"] | {"fit": fit | {"prediction": prediction}}}
    tab.page.route(f"**/v1/jobs/{job['id']}", lambda route: route.fulfill(json=job))
    card = tab.visit(job=job["id"]).get_by_label("Fit to the scan")
    expect(card).to_contain_text(fit["summary"])
    expect(card.get_by_alt_text("Residual sinogram")).to_have_js_property("naturalWidth", 48)
    misfit = card.get_by_label("Misfit").locator(".series-0 .line")
    assert misfit.get_attribute("d").count("L") == len(fit["misfit"]) - 1
    ours, fbp = (card.get_by_label("Left-out").locator(f".series-{i}") for i in (0, 1))
    assert fbp.bounding_box()["y"] < ours.bounding_box()["y"]


def test_warnings_are_shown(tab, server):
    short = {"angles": {"per_half_turn": 400}, "center": 25, "method": "fbp"}
    job = server.succeeded(server.submit(parameters=short))
    tab.visit(job=job["id"])
    tab.sees(job["warnings"][0].replace("`", ""))
    tab.shows(0, "z", 2)
    expect(tab.button("Play")).to_be_hidden()  # it has one frame
    expect(tab.button("Compare with FBP")).to_be_hidden()


def test_a_sweep_from_elsewhere_hands_its_value_to_a_new_job(tab, server):
    job_id = server.submit(sweep={"parameter": "tv_weight", "values": [0.01, 0.5]})
    tab.visit(job=job_id)
    tab.button("TV weight 0.5").click()
    expect(tab.field("TV weight")).to_have_value("0.5")
    expect(tab.field("Most iterations")).to_have_value("3")


def test_every_screen_fits_a_phone_and_labels_its_controls(open_tab, server, finished):
    phone = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
    tab = open_tab(server, color_scheme="dark", **phone)
    page = tab.visit()
    measured = f"job={finished['id']}&point=1,9,9&regions=1,9,9,3&line=1,2,3;1,30,40"
    screens = {
        measured: "Space-time cut",
        "q=finished": "Took",
        "new": "scan.h5",
        f"job={finished['id']}": "Contrast",
    }
    for place, text in {**screens, "new&scan=scan.h5": "Computing"}.items():
        page.goto(f"{tab.url}#{place}")
        tab.sees(text)
        tab.unfold()
        assert page.evaluate("document.documentElement.scrollWidth") == 360, place
        assert page.locator("a, button, input, select").evaluate_all(UNLABELLED) == []

    def is_dark():
        colour = page.evaluate("getComputedStyle(document.body).backgroundColor")
        return int(re.search(r"\d+", colour)[0]) < 128

    assert is_dark()
    page.emulate_media(color_scheme="light")
    assert not is_dark()
    tab.button("Switch between light and dark").tap()
    page.reload()
    eventually(is_dark)
