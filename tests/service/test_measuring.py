"""Measurements, parts and OME-Zarr over HTTP, and the links that need no key."""

import io
import json
from datetime import UTC, datetime

import aiohttp
import fsspec
import h5py
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr.io import parse_url
from ome_zarr.reader import Reader

import rectv
from service.harness import QUICK, invoke, problem


@pytest.fixture(scope="module")
def flowing(server):
    scales = {"method": "flow", "pixel_size_um": 2, "half_turn_seconds": 0.5}
    return server.succeeded(server.submit(parameters=QUICK | scales))["id"]


@pytest.fixture(scope="module")
def stored(home, flowing):
    with h5py.File(home / "jobs" / flowing / "result.h5") as file:
        yield file["entry"]


@pytest.fixture
def client(server):
    with rectv.Client(str(server.base_url), server.key) as client:
        yield client


def test_the_client_measures_what_numpy_does(client, flowing, stored):
    volume = stored["data/volume"][()]
    z, y, x = np.ogrid[:3, :32, :32]
    ball = volume[:, (z - 1) ** 2 + (y - 9) ** 2 + (x - 20) ** 2 <= 16]
    curve = client.curve(flowing, 1, 9, 20, radius=4, threshold=0.01)
    assert curve["half_turn"] == stored["data/half_turn"][()].tolist()
    expected = ball.mean(1), ball.std(1), (ball > 0.01).mean(1)
    np.testing.assert_allclose([curve[n] for n in ("mean", "std", "fraction")], expected, rtol=1e-4)
    box = client.curve(flowing, slice(None), range(3, 6), [4, 8], frames=np.int64(2))
    assert box["mean"] == pytest.approx([volume[2, :, 3:6, 4:8].mean()], rel=1e-4)
    cut = client.cut(flowing, (2, 5, 7), (2, 25, 7), frames=(1, 3))
    np.testing.assert_array_equal(cut["values"], volume[1:3, 2, 5:26, 7], strict=True)
    assert (cut["distance"][-1], cut["distance_units"]) == (40, "um")
    assert client.outline(flowing)["velocity"]["units"] == "um/s"
    with pytest.raises(rectv.ServiceError, match="y: must be START:STOP"):
        client.curve(flowing, 1, range(0, 9, 2), 3)


def test_the_client_takes_away_a_part_and_the_velocity(client, flowing, stored, tmp_path):
    part = client.download(flowing, tmp_path / "part.h5", frames=3, y=(4, 9), bits=16)
    with h5py.File(part) as file:
        packed = file["entry/data/volume"]
        scale, offset = packed.attrs["scale_factor"], packed.attrs["add_offset"]
        expected = stored["data/volume"][3:, :, 4:9]
        np.testing.assert_allclose(offset + scale * packed[()], expected, atol=0.51 * scale)
    field = client.velocity(flowing)
    np.testing.assert_allclose(field["velocity"], 4 * stored["motion/velocity"][()])
    np.testing.assert_array_equal(field["trust"], stored["motion/trust"])
    stack = tifffile.imread(client.download_velocity(flowing, tmp_path / "v.tif", format="tiff"))
    np.testing.assert_allclose(np.moveaxis(stack, 2, -1)[..., :3], field["velocity"])


def test_each_part_has_a_tag_of_its_own(server, flowing):
    path = f"/v1/jobs/{flowing}/result"
    tags = [server.head(f"{path}?{query}").headers["etag"] for query in ("z=0", "z=1", "bits=8")]
    assert len(set(tags)) == 3
    assert server.get(f"{path}?z=0", headers={"If-None-Match": tags[0]}).status_code == 304


@pytest.mark.parametrize(
    ("query", "field"),
    [
        ("curve?z=3", "z"),
        ("curve?radius=nan", "radius"),
        ("cut?start=0,0,32", "start"),
        ("result?frames=2:2", "frames"),
        ("result?bits=12", "bits"),
        ("velocity/slice?frame=4", "frame"),
    ],
)
def test_what_is_not_in_the_result_names_the_field(server, flowing, query, field):
    assert problem(server.get(f"/v1/jobs/{flowing}/{query}"), 422)["errors"][0]["field"] == field


@pytest.mark.parametrize("query", ["curve?radious=3", "cut?frame=1"])
def test_a_misspelt_measurement_is_refused_rather_than_answered(server, flowing, query):
    refusal = problem(server.get(f"/v1/jobs/{flowing}/{query}"), 422)
    assert query.partition("?")[2][:-2] in refusal["detail"]


def test_a_crop_is_named_after_its_box(server, flowing):
    answer = server.get(f"/v1/jobs/{flowing}/result?frames=0&y=4:9&bits=8")
    assert answer.headers["content-disposition"].endswith('-crop-frames0-y4_9-bits8.h5"')


def test_a_result_without_a_velocity_says_how_to_get_one(server):
    job = server.succeeded(server.submit(parameters=QUICK | {"method": "fbp"}))
    assert "flow" in problem(server.get(f"/v1/jobs/{job['id']}/velocity"), 409)["detail"]


@pytest.mark.parametrize("by", ["token", "link"])
def test_zarr_and_ome_zarr_read_a_result_in_place(server, client, flowing, stored, by, monkeypatch):
    url = client.make_link(flowing)["url"]
    if by == "token":  # ome-zarr-py takes a header only from fsspec's settings
        url, key = f"{server.base_url}v1/jobs/{flowing}/zarr", server.headers["Authorization"]
        monkeypatch.setitem(fsspec.config.conf, "http", {"headers": {"Authorization": key}})
    group = zarr.open_group(url, mode="r")
    np.testing.assert_array_equal(group["0"][:], stored["data/volume"])
    (image,), (field,) = (Reader(parse_url(each))() for each in (url, f"{url}/velocity"))
    np.testing.assert_array_equal(image.data[0], stored["data/volume"])
    np.testing.assert_array_equal(field.data[0][:, 3], stored["motion/trust"])


def test_a_link_is_refused_once_expired_or_revoked_and_for_another_job(
    server, client, stranger, flowing, finished, home
):
    revoked, expired, good = (client.make_link(flowing, hours=1) for _ in range(3))
    array = zarr.open_array(f"{revoked['url']}/0", mode="r")
    client.revoke_link(flowing, revoked["id"])
    with pytest.raises(aiohttp.ClientResponseError, match="403"):  # and not a volume of zeros
        array[0]
    record = home / "jobs" / flowing / "links" / f"{expired['id']}.json"
    assert expired["url"].split("/")[-2] not in record.read_text()
    past = {"expires": datetime.now(UTC).isoformat()}
    record.write_text(json.dumps(json.loads(record.read_text()) | past))

    for url in (revoked["url"], expired["url"], good["url"].replace(flowing, finished["id"])):
        assert "expired, was revoked" in problem(stranger.get(f"{url}/.zattrs"), 403)["detail"]
    listed = {link["id"] for link in client.links(flowing)}
    assert listed & {revoked["id"], expired["id"], good["id"]} == {good["id"]}
    assert stranger.get(f"{good['url']}/0/0/0/0/0").headers["access-control-allow-origin"] == "*"
    problem(stranger.delete(f"{good['url']}/.zattrs"), 405)
    assert "napari --plugin" in problem(stranger.get(good["url"]), 404)["detail"]
    secret = {"Authorization": f"Bearer {good['url'].split('/')[-2]}"}
    problem(stranger.get(f"/v1/jobs/{flowing}", headers=secret), 401)
    problem(server.post(f"/v1/jobs/{flowing}/links", json={"hours": 0}), 422)


def test_a_link_ends_with_its_job_and_with_its_maker_s_token(server, new_user, stranger, home):
    user = new_user()
    job = f"/v1/jobs/{user.succeeded(user.submit())['id']}"
    hers, ours = (f"{each.post(f'{job}/links').json()['path']}/.zgroup" for each in (user, server))
    assert stranger.get(hers).json() == {"zarr_format": 2}
    invoke("token", "revoke", user.name, "--home", home)
    invoke("token", "create", user.name, "--home", home)
    assert [stranger.get(path).status_code for path in (hers, ours)] == [403, 200]
    server.delete(job)
    problem(stranger.get(ours), 403)


def test_a_curve_comes_as_csv(server, flowing, stored):
    response = server.get(f"/v1/jobs/{flowing}/curve?z=1&y=9&x=20&format=csv")
    rows = np.genfromtxt(io.StringIO(response.text), delimiter=",", names=True)
    np.testing.assert_array_equal(np.float32(rows["mean"]), stored["data/volume"][:, 1, 9, 20])
