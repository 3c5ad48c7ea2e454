"""Jobs for an owner, from a preset, with metadata and an output; and trying one again."""

import json
import shutil

import h5py
import pytest

from service.harness import QUICK, problem

AWAITED = {"wait_for_scan": 3600}  # such a job takes no worker
TEXT = "<b>泡</b> 'x' $(y) ..\\%2e"


@pytest.fixture
def folders(data, tmp_path):
    made = [data / tmp_path.name / name for name in ("alice", "bob")]
    for folder in made:
        folder.mkdir(parents=True)
        shutil.copy(data / "scan.h5", folder)
    return made


def post(caller, scan="absent.h5", **fields):
    return caller.post("/v1/jobs", json={"scan": str(scan), **AWAITED, **fields})


def test_a_job_for_an_owner_reads_only_what_both_may(server, new_user, folders):
    hers, his = folders
    alice, bob = new_user(hers), new_user()
    wide, narrow = new_user(role="beamline"), new_user(his, role="beamline")
    for caller, owner in ((wide, alice), (server, alice), (narrow, alice)):
        problem(post(caller, his / "scan.h5", owner=owner.name), 403)
    problem(post(narrow, hers / "scan.h5", owner=bob.name), 403)
    flats = {"flats": {"file": str(his / "scan.h5")}}
    problem(post(wide, hers / "scan.h5", owner=alice.name, parameters=flats), 403)
    problem(post(wide, bob.upload(b"private")["scan"], owner=bob.name), 404)
    for relative in ("scan.h5", f"{hers.parent.name}/alice/scan.h5"):
        failed = alice.wait(wide.submit(relative, {"rows": [50, 60]}, owner=alice.name))
        assert alice.post(f"/v1/jobs/{failed['id']}/retry").json()["scan"] == str(hers / "scan.h5")
    with h5py.File(hers / "linked.h5", "w") as file:
        file["exchange"] = h5py.ExternalLink((his / "scan.h5").rename(his / "his.h5"), "exchange")
    job = alice.wait(wide.submit(hers / "linked.h5", owner=alice.name))
    assert (job["status"], job["owner"], job["submitter"]) == ("failed", alice.name, wide.name)
    assert "outside" in job["message"]


def test_only_the_beamline_and_the_operator_name_an_owner_and_only_a_user(server, new_user):
    alice, robot, viewer = new_user(), new_user(role="beamline"), new_user(role="viewer")
    problem(post(new_user(), owner=alice.name), 403)
    for name in ("nobody", "operator", "../tokens/x", viewer.name, new_user(role="beamline").name):
        assert problem(post(robot, owner=name), 422)["errors"][0]["field"] == "owner"
    jobs = [post(robot, owner=alice.name).json()["id"] for _ in range(5)]  # her limit is 3
    jobs.append(post(alice, owner=alice.name).json()["id"])
    assert alice.get("/v1/jobs").json()["counts"]["accepted"] == 6
    assert robot.post(f"/v1/jobs/{jobs[0]}/cancel").json()["status"] == "dismissed"
    assert all(alice.delete(f"/v1/jobs/{job_id}").is_success for job_id in jobs)


def test_a_viewer_sees_the_jobs_of_its_folders_even_before_their_scans(server, new_user, folders):
    hers, his = folders
    viewer, bob = new_user(hers, role="viewer"), new_user(hers, his)
    seen = post(server, hers / "absent.h5").json()["id"]
    unseen = [post(server, hers / "../bob/absent.h5"), post(bob, "in either folder.h5")]
    assert [job["id"] for job in viewer.get("/v1/jobs").json()["jobs"]] == [seen]
    assert viewer.get("/v1/overview").json()["owners"] == ["operator"]
    for job_id in (seen, *(each.json()["id"] for each in unseen)):
        assert viewer.get(f"/v1/jobs/{job_id}").status_code == (200 if job_id == seen else 404)
        server.delete(f"/v1/jobs/{job_id}")


def test_a_viewer_of_all_the_folders_sees_a_scan_that_may_come_in_any(new_user, folders):
    bob = new_user(*folders)
    jobs = [post(bob, scan).json()["id"] for scan in ("in either.h5", folders[0] / "absent.h5")]
    viewer = new_user(*folders, role="viewer")
    assert [job["id"] for job in viewer.get("/v1/jobs").json()["jobs"]] == jobs[::-1]
    (other := folders[0].with_name("carol")).mkdir()
    problem(new_user(folders[0], other, role="viewer").get(f"/v1/jobs/{jobs[0]}"), 404)
    assert all(bob.delete(f"/v1/jobs/{job_id}").is_success for job_id in jobs)


def test_a_preset_leaves_out_what_belongs_to_one_scan(server, new_user, finished):
    alice, bob, robot = new_user(), new_user(), new_user(role="beamline")
    general = {"tv_weight": 0.5, "stripes": "off", "darks": {"file": "dark_*.h5"}}
    own = {"center": 15, "rows": [0, 1], "half_turns": [0, 1], "frames": 2, "exclude": [1]}
    good = post(alice, parameters=general | own | {"flats": {"file": "flat_017.h5"}}).json()["id"]
    route = f"/v1/presets/{TEXT.replace('/', '').replace('%', '%25')}"
    problem(bob.put(route, json={"job": good}), 404)
    saved = alice.put(route, json={"job": good, "parameters": {"binning": 2}}).json()
    assert saved["name"] == TEXT.replace("/", "")
    assert {k: v for k, v in saved["parameters"].items() if k != "binning"} == general
    assert saved in alice.get("/v1/presets").json()["presets"]
    problem(bob.get(route), 404)
    problem(post(bob, preset=saved["name"]), 422)

    asked = {"preset": saved["name"], "owner": alice.name, "parameters": {"tv_weight": None}}
    job = post(robot, **asked).json()
    assert job["parameters"] == saved["parameters"] | {"tv_weight": None}
    assert alice.delete(route).status_code == 204
    assert alice.job(job["id"])["parameters"] == job["parameters"]
    for job_id in (good, job["id"]):
        alice.delete(f"/v1/jobs/{job_id}")


def test_the_operator_s_presets_serve_everyone_and_stay_the_operator_s(server, new_user, home):
    alice, route = new_user(), "/v1/presets/shared"
    server.put(route, json={"parameters": {"binning": 2}})
    problem(alice.delete(route), 403)
    alice.put(route, json={"parameters": {"binning": 4}})
    assert [each.get(route).json()["parameters"]["binning"] for each in (alice, server)] == [4, 2]
    assert alice.delete(route).is_success
    assert alice.get(route).json()["owner"] == "operator"
    assert "give a `job`" in problem(alice.put(route, json={}), 422)["detail"]
    problem(alice.get("/v1/files", params={"path": str(home / "presets")}), 403)
    server.delete(route)


def test_a_job_takes_its_axis_from_an_earlier_one_that_may_be_seen(server, new_user, finished):
    job = post(server, center_from=finished["id"]).json()
    assert job["parameters"] == {"center": QUICK["center"]}
    problem(post(server, center_from=job["id"]), 409)
    problem(post(server, center_from=finished["id"], parameters={"center": 1}), 422)
    assert "no job" in problem(post(new_user(), center_from=finished["id"]), 422)["detail"]
    server.delete(f"/v1/jobs/{job['id']}")


def test_an_axis_comes_with_its_tilt_and_not_from_a_sweep_of_centres(server):
    leaning = server.succeeded(server.submit(parameters=QUICK | {"axis_tilt": 1}))["id"]
    for given, tilt in (({}, 1), ({"axis_tilt": 0}, 0)):
        job = post(server, center_from=leaning, parameters=given).json()
        assert job["parameters"] == {"center": QUICK["center"], "axis_tilt": tilt}
        server.delete(f"/v1/jobs/{job['id']}")
    tried = server.succeeded(server.submit(sweep={"parameter": "center", "values": [14, 17]}))
    assert "several centres" in problem(post(server, center_from=tried["id"]), 409)["detail"]


def test_a_name_that_will_not_do_is_refused_in_words(server):
    for refused in (
        post(server, preset="a/b"),
        post(server, preset=""),
        server.get("/v1/presets/.a"),
    ):
        assert "no slash" in problem(refused, 422)["detail"]
    assert "a character" in problem(server.get("/v1/jobs?owner=a b"), 422)["detail"]


def test_a_retry_is_a_new_job_like_the_first(server, new_user, finished, outputs):
    alice, robot = new_user(), new_user(role="beamline")
    fields = {"name": TEXT, "metadata": {"a": [1]}, "output": "again/", "parameters": QUICK}
    first = post(robot, owner=alice.name, **fields).json()
    for job_id in (first["id"], finished["id"]):
        problem(server.post(f"/v1/jobs/{job_id}/retry"), 409)
    robot.post(f"/v1/jobs/{first['id']}/cancel")
    retry = f"/v1/jobs/{first['id']}/retry"
    second, same = (alice.post(retry, headers={"Idempotency-Key": "k"}).json() for _ in range(2))
    assert first["id"] != second["id"] == same["id"]
    assert {name: second[name] for name in fields} == fields | {"output": f"{outputs}/again/"}
    assert (second["owner"], second["message"]) == (alice.name, "Waiting for the scan")
    alice.delete(f"/v1/jobs/{second['id']}")


@pytest.mark.parametrize(
    "metadata",
    [
        '{"a": NaN}',
        '{"a": "\\u0000"}',
        "[]",
        json.dumps({"a": "x" * 16_000}),
        '{"a":' * 30 + "1" + "}" * 30,
    ],
    ids=["NaN", "NUL", "list", "large", "deep"],
)
def test_metadata_is_a_small_json_object(server, metadata):
    body, kind = f'{{"scan": "scan.h5", "metadata": {metadata}}}', "application/json"
    response = server.post("/v1/jobs", content=body, headers={"Content-Type": kind})
    assert problem(response, 422)["errors"][0]["field"] == "metadata"


def test_an_output_stays_inside_its_folders_and_over_nothing(
    server, new_user, outputs, home, tmp_path
):
    (folder := outputs / tmp_path.name).mkdir()
    (folder / "link").symlink_to(tmp_path)
    (folder / "dangling.h5").symlink_to(tmp_path / "absent.h5")
    (folder / "taken.h5").touch()
    refusals = {
        403: ["../x.h5", tmp_path, folder / "link/x.h5", folder / "dangling.h5", home / "tokens"],
        409: [folder / "taken.h5"],
        422: [folder / "x.tif", folder / "taken.h5/x.h5", "x" * 300, "a\0", f"{folder}/x.h5/"],
    }
    for status, places in refusals.items():
        for place in places:
            problem(post(server, output=str(place)), status)
    confined = new_user(writes=[folder])
    problem(post(confined, output=str(outputs)), 403)
    problem(post(new_user(role="beamline"), owner=confined.name, output=str(outputs)), 403)


def test_a_result_reaches_its_output_with_its_names_as_text(server, outputs, tmp_path):
    metadata = {TEXT: [TEXT, 1.5, None], "id": 2**70}
    job = server.succeeded(server.submit(name=TEXT, metadata=metadata, output=f"{TEXT}/"))
    assert job["result"]["output"] == str(outputs / TEXT / "scan_rectv.h5")
    assert job["metadata"] == metadata
    with h5py.File(job["result"]["output"]) as file:
        process = {name: file[f"entry/process/{name}"].asstr()[()] for name in ("job_name", "scan")}
        assert json.loads(file["entry/process/metadata"][()]) == metadata
    assert process == {"job_name": TEXT, "scan": "scan.h5"}
    server.delete(f"/v1/jobs/{job['id']}")
    assert [file.name for file in (outputs / TEXT).iterdir()] == ["scan_rectv.h5"]
