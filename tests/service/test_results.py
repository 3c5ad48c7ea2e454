"""What comes back."""

import io
import json
import shutil
import zipfile

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence
from skimage.transform import iradon

import rectv
from rectv_jobs.file_names import download_stem
from service.harness import problem


def download(server, job):
    response = server.get(f"/v1/jobs/{job['id']}/result").raise_for_status()
    return h5py.File(io.BytesIO(response.content))


@pytest.fixture(scope="module")
def volume(server, finished):
    return download(server, finished)["entry/data/volume"][:]


def test_a_finished_job_describes_its_result(server, finished, volume):
    assert (finished["progress"], finished["name"]) == (100, '<b>first</b> "泡"\r\nX: ../é')
    assert tuple(finished["result"]["shape"]) == volume.shape == (4, 3, 32, 32)
    used = json.loads(download(server, finished)["entry/process/parameters"][()])
    assert finished["result"]["parameters"]["tv_weight"] == used["tv_weight"] > 0
    for statuses, total in ((["successful"], 1), (["failed", "running"], 0)):
        query = {"status": statuses, "q": finished["id"]}
        assert server.get("/v1/jobs", params=query).json()["total"] == total


def test_the_parameters_as_used_repeat_the_run(server, finished, volume):
    again = server.succeeded(server.submit(parameters=finished["result"]["parameters"]))
    np.testing.assert_allclose(download(server, again)["entry/data/volume"], volume, atol=1e-6)


@pytest.mark.smoke
def test_a_download_resumes(server, finished):
    path = f"/v1/jobs/{finished['id']}/result"
    whole = server.get(path).content
    rest = server.get(path, headers={"Range": "bytes=100-"})
    assert (rest.status_code, rest.content) == (206, whole[100:])
    assert server.head(path).headers["content-length"] == str(len(whole))
    beyond = server.get(path, headers={"Range": f"bytes={len(whole)}-"})
    problem(beyond, 416)
    assert beyond.headers["content-range"] == f"bytes */{len(whole)}"


@pytest.mark.parametrize("format", ["hdf5", "tiff"])
def test_a_result_that_the_client_has_is_not_sent_again(server, finished, format):
    path = f"/v1/jobs/{finished['id']}/result?format={format}"
    tag = server.head(path).headers["etag"]
    again = server.get(path, headers={"If-None-Match": tag})
    assert (again.status_code, again.content, again.headers["etag"]) == (304, b"", tag)
    assert server.get(path, headers={"If-None-Match": '"other"'}).status_code == 200


@pytest.mark.parametrize(
    ("scan", "name", "stem"),
    [
        ("/data/foam_017.h5", None, "foam_017-ID"),
        ("/data/foam_017.h5", "foam_017.h5", "foam_017-ID"),
        ("rock 0.5/", "hot", "rock_0.5-hot-ID"),
        ('upload:12/a"\r\n.nxs', "", "a-ID"),
        ("пена/泡沫 é\u202e.h5", None, "泡沫_é-ID"),
        ("泡" * 80, None, "泡" * 33 + "-ID"),
    ],
)
def test_a_download_is_named_after_the_scan(scan, name, stem):
    assert download_stem(scan, name, "ID") == stem


def test_a_scan_in_another_script_names_its_download(server, data):
    scan = server.upload((data / "scan.h5").read_bytes(), "泡 1.h5")["scan"]
    job_id = server.succeeded(server.submit(scan))["id"]
    names = server.head(f"/v1/jobs/{job_id}/result").headers["content-disposition"].split("; ")
    assert names[1:] == [f'filename="1-{job_id}.h5"', f"filename*=UTF-8''%E6%B3%A1_1-{job_id}.h5"]


def test_the_exports_hold_the_volume_under_a_plain_name(server, finished, volume):
    def fetch(format, ending):
        response = server.get(f"/v1/jobs/{finished['id']}/result", params={"format": format})
        name = f"scan-b_first_b_X_.._e-{finished['id']}{ending}"
        assert response.headers["content-disposition"] == f'attachment; filename="{name}"'
        return io.BytesIO(response.content)

    fetch("hdf5", ".h5")
    with zipfile.ZipFile(fetch("tiff", ".tiff.zip")) as archive:
        stack = tifffile.imread(io.BytesIO(archive.read("volume.tif")))
    np.testing.assert_array_equal(stack, volume)
    with zipfile.ZipFile(fetch("ome-zarr", ".ome.zarr.zip")) as archive:
        assert archive.testzip() is None
        assert {".zattrs", "zarr.json"} & set(archive.namelist())


def test_a_plane_s_tiff_is_named_after_the_scan_and_its_place(server, finished):
    response = server.get(f"/v1/jobs/{finished['id']}/slice?frame=1&axis=y&index=7&format=tiff")
    name = f"scan-b_first_b_X_.._e-{finished['id']}-frame1-y7.tif"
    assert response.headers["content-disposition"] == f'attachment; filename="{name}"'


def test_an_animation_is_the_slices_at_the_contrast_asked_for(server, finished, volume):
    route, query = (
        f"/v1/jobs/{finished['id']}",
        {"axis": "y", "index": 9, "low": 0.01, "high": 0.03},
    )
    gif = Image.open(io.BytesIO(server.get(f"{route}/animation", params=query).content))
    frames = [np.array(frame.convert("L")) for frame in ImageSequence.Iterator(gif)]
    np.testing.assert_allclose(
        frames, np.interp(volume[:, :, 9], (0.01, 0.03), (0, 255)), atol=0.51
    )
    assert gif.info["loop"] == 0
    png = server.get(f"{route}/slice", params=query).content
    np.testing.assert_array_equal(Image.open(io.BytesIO(png)), frames[0])
    assert problem(server.get(f"{route}/animation?index=3"), 422)["errors"][0]["field"] == "index"


def test_the_fit_and_the_residual_are_those_of_the_file(server, finished, new_user):
    stored, fit = download(server, finished)["entry/fit"], finished["result"]["fit"]
    assert (fit["half_turn"], fit["misfit"]) == ([0, 1], stored["misfit"][:].tolist())
    assert "times the noise" in fit["summary"]
    route, sinogram = f"/v1/jobs/{finished['id']}/residual", stored["residual/sinogram"][:]
    with rectv.Client(str(server.base_url), server.key) as client:
        np.testing.assert_array_equal(client.residual(finished["id"]), sinogram)
    png = Image.open(io.BytesIO(server.get(route).content))
    np.testing.assert_allclose(png, np.interp(sinogram, (-4, 4), (0, 255)), atol=0.51)
    problem(new_user().get(route), 404)


def test_a_sweep_has_a_slice_for_each_value(server):
    sweep = {"parameter": "center", "values": [13, 15.5]}
    job = server.succeeded(server.submit(parameters={"method": "fbp"}, sweep=sweep))
    swept = download(server, job)["entry/data/volume"]
    assert (job["sweep"], job["priority"], swept.shape[1]) == (sweep, "high", 2)
    assert not np.allclose(swept[0, 0], swept[0, 1], atol=1e-3)


@pytest.mark.parametrize(("format", "read"), [("npy", np.load), ("tiff", tifffile.imread)])
@pytest.mark.parametrize("axis", "zyx")
@pytest.mark.smoke
def test_a_slice_is_a_plane_of_the_volume(server, finished, volume, axis, format, read):
    query = {"frame": 3, "axis": axis, "index": 2, "format": format}
    response = server.get(f"/v1/jobs/{finished['id']}/slice", params=query)
    expected = volume[3].take(2, axis="zyx".index(axis))
    np.testing.assert_array_equal(read(io.BytesIO(response.content)), expected, strict=True)


def test_the_default_slice_is_the_middle_at_the_results_own_contrast(server, finished, volume):
    response = server.get(f"/v1/jobs/{finished['id']}/slice")
    assert response.headers["content-type"] == "image/png"
    display_range = download(server, finished)["entry/data/volume"].attrs["display_range"]
    expected = np.interp(volume[0, 1], display_range, (0, 255))
    np.testing.assert_allclose(Image.open(io.BytesIO(response.content)), expected, atol=0.51)


@pytest.mark.parametrize(
    ("field", "value"),
    [("frame", 4), ("frame", -1), ("index", 3), ("axis", "t"), ("format", ""), ("low", "nan")],
)
def test_a_slice_that_does_not_exist_names_the_field(server, finished, field, value):
    response = server.get(f"/v1/jobs/{finished['id']}/slice", params={field: value})
    assert problem(response, 422)["errors"][0]["field"] == field


def test_a_result_removed_behind_our_back_is_gone(server, home):
    job = server.succeeded(server.submit())
    for file in (home / "jobs" / job["id"]).rglob("*.h5"):
        file.unlink()
    problem(server.get(f"/v1/jobs/{job['id']}/result"), 410)


def test_a_measured_tooth_matches_scikit_image(measured, server, data):
    shutil.copy(measured / "tooth.h5", data)
    job = server.succeeded(server.submit("tooth.h5", {"center": 296}))
    ours = download(server, job)["entry/data/volume"][0, 0]
    with h5py.File(data / "tooth.h5") as file:
        counts, flat, dark = (file[f"exchange/data{n}"][:, 0] for n in ("", "_white", "_dark"))
        degrees = file["exchange/theta"][:]
    sinogram = -np.log((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    # scikit-image puts the axis on column 320 and pixel 320, half a pixel from our 319.5.
    theirs = iradon(np.roll(sinogram, 320 - 296, axis=1).T, degrees, filter_name="hann")
    ours, theirs = ours[120:520, 120:520], theirs[120:520, 120:520]
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.02)
    assert np.corrcoef(ours.ravel(), theirs.ravel())[0, 1] > 0.97
