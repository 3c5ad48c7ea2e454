"""A job's `reference` is guarded as its scan is."""

import json
import shutil

import h5py
import pytest

from service.harness import ENDLESS, QUICK, invoke


@pytest.fixture
def folder(data, tmp_path):
    (made := data / tmp_path.name).mkdir()
    for name in "scan.h5", "Dry.h5":
        shutil.copy(data / "scan.h5", made / name)
    return made


@pytest.mark.parametrize("route", ["/v1/jobs", "/v1/scans/inspect"])
def test_a_reference_must_be_one_that_the_user_may_read(route, server, new_user, folder, data):
    user, theirs = new_user(folder), server.upload((data / "scan.h5").read_bytes())
    (folder / "link.h5").symlink_to(data / "scan.h5")
    unfinished = user.post("/v1/uploads", json={"name": "half.h5", "bytes": 9}).json()
    statuses = {
        str(data / "scan.h5"): 403,
        "../scan.h5": 403,
        "link.h5": 403,
        "absent.h5": 422,
        theirs["scan"]: 404,
        unfinished["scan"]: 409,
    }
    for reference, status in statuses.items():
        answer = user.post(route, json={"scan": "scan.h5", "parameters": {"reference": reference}})
        assert (answer.status_code, answer.json()["detail"][:11]) == (status, "reference: ")
        assert all(fault["field"] == "reference" for fault in answer.json()["errors"])
    server.delete(f"/v1/uploads/{theirs['id']}")


def test_an_uploaded_reference_is_kept_while_a_job_needs_it(new_user, folder):
    user = new_user(folder)
    upload = user.upload((folder / "Dry.h5").read_bytes())
    given, route = ENDLESS | {"reference": upload["scan"]}, f"/v1/uploads/{upload['id']}"
    inspection = user.post("/v1/scans/inspect", json={"scan": "scan.h5", "parameters": given})
    assert abs(inspection.json()["parameters"]["reference_pose"]["x"]) < 0.1
    job_id = user.submit(parameters=given)
    assert user.delete(route).status_code == 409
    user.delete(f"/v1/jobs/{job_id}")
    assert user.delete(route).status_code == 204


def test_a_beamline_names_a_reference_from_its_own_root(new_user, folder):
    owner, beamline = new_user(folder), new_user(role="beamline")
    given = QUICK | {"reference": f"{folder.name}/Dry.h5"}
    job = owner.succeeded(beamline.submit(f"{folder.name}/scan.h5", given, owner=owner.name))
    assert job["result"]["parameters"]["reference_pose"]["scale"] == pytest.approx(1, abs=0.05)
    body = {"scan": f"{folder.name}/scan.h5", "owner": owner.name}
    outside = {"parameters": {"reference": str(folder.parent / "scan.h5")}}
    assert beamline.post("/v1/jobs", json=body | outside).status_code == 403


def test_submit_uploads_the_reference_with_the_scan(server, new_user, folder, tmp_path):
    user, flags = new_user(tmp_path), ("--method=fbp", "--upload", "-o", tmp_path / "r.h5")
    service = {"RECTV_URL": server.base_url, "RECTV_API_KEY": user.key, "RECTV_HOME": tmp_path}
    invoke("submit", folder / "scan.h5", "--reference", folder / "Dry.h5", *flags, **service)
    with h5py.File(tmp_path / "r.h5") as file:
        told = file["entry/process/reference"].asstr()[()]
        assert json.loads(file["entry/process/parameters"][()])["reference_pose"]
    assert told.startswith("upload:")
    assert told.endswith("/Dry.h5")
