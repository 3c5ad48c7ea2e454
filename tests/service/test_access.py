"""Tokens, sessions, and what one user can learn of another."""

import os
import re
from collections import defaultdict

import pytest

from rectv_core.common.errors import RectvError
from service.harness import QUICK, invoke, problem

BY_COOKIE = {"X-Requested-With": "rectv"}
# The routes that concern nobody's job or upload, and the lists, which hold only one's own.
SHARED = {"/metrics", "/v1/workers", "/v1/session", "/v1/files", "/v1/scans/demo"}
SHARED |= {"/v1/overview", "/v1/presets", "/v1/presets/{preset_name}"}
LISTS = {("get", "/v1/jobs"), ("get", "/v1/uploads"), ("post", "/v1/uploads")}


def routes(server):
    paths = server.get("/openapi.json").json()["paths"]
    found = [(verb, path) for path in paths.keys() - {"/healthz"} for verb in paths[path]]
    assert len(found) >= 25
    return found


def sign_in(browser, key):
    return browser.post("/v1/session", headers={"Authorization": f"Bearer {key}"})


def test_only_health_the_page_and_the_description_are_open(server, stranger):
    for path in ("/healthz", "/openapi.json", "/", "/docs"):
        assert stranger.get(path).status_code == 200
    forged = "rectv_operator_" + "0" * 48
    offers = b"", b"Bearer", b"Bearer \xe9", f"Basic {server.key}", f"Bearer {forged}"
    for verb, path in [*routes(server), ("head", "/v1/jobs/x/result")]:
        for offer in offers:
            response = stranger.request(verb, path, headers={"Authorization": offer})
            assert response.status_code == 401
            assert response.headers["www-authenticate"] == "Bearer"
    problem(stranger.get("/v1/jobs", params={"key": server.key}), 401)


def test_the_pages_files_are_open_under_a_policy_and_nothing_beside_them(stranger):
    page = stranger.get("/")
    assert "default-src 'self'" in page.headers["content-security-policy"]
    script = stranger.get(re.search(r'src="([^"]+\.js)"', page.text)[1])
    assert script.headers["content-type"].startswith("text/javascript")
    for path in ("%2e%2e/app.py", "/etc/passwd", "%00", "", "%2e%2e/v1/jobs", "x" * 300):
        assert stranger.get(f"/page/{path}").status_code == 404


def test_every_route_refuses_another_users_token(server, new_user, data):
    alice, bob = new_user(), new_user()
    upload = alice.upload((data / "scan.h5").read_bytes())
    job = alice.succeeded(alice.submit(upload["scan"], QUICK | {"method": "flow"}))

    def ask(caller, verb, path, job_id=job["id"], upload_id=upload["id"]):
        body = {"scan": f"upload:{upload_id}"} if verb == "post" else None
        url = path.format(job_id=job_id, upload_id=upload_id, key=".zattrs", link_id="0")
        return caller.request(verb, url, json=body, headers={"Upload-Offset": "0"})

    owned = [
        (v, path) for v, path in routes(server) if path not in SHARED and (v, path) not in LISTS
    ]
    for verb, path in owned:
        refusal = problem(ask(bob, verb, path), 404)["detail"]
        absent = problem(ask(bob, verb, path, "0" * 24, "0" * 24), 404)["detail"]
        assert re.sub(r"\w{24,}", "ID", refusal) == re.sub(r"\w{24,}", "ID", absent)
        if verb == "get":
            assert ask(alice, verb, path).status_code == ask(server, verb, path).status_code == 200
    for things, mine in (("jobs", job), ("uploads", upload)):
        assert bob.get(f"/v1/{things}").json()[things] == []
        assert [each["id"] for each in alice.get(f"/v1/{things}").json()[things]] == [mine["id"]]
        assert mine["id"] in [each["id"] for each in server.get(f"/v1/{things}").json()[things]]
    assert bob.get("/v1/jobs", params={"q": job["id"]}).json()["total"] == 0
    assert not any(
        alice.name in bob.get(path).text for path in ("/metrics", "/v1/workers", "/v1/overview")
    )
    assert alice.job(job["id"]) == job


@pytest.mark.parametrize("role", ["viewer", "beamline"])
def test_every_route_holds_a_viewer_and_a_beamline_to_their_roles(
    server, new_user, stranger, finished, role
):
    def forbidden(verb, path):
        if path in ("/v1/session", "/v1/workers", "/v1/overview", "/metrics"):
            return False
        if role == "viewer":
            return verb != "get" or not path.startswith("/v1/jobs")
        shares = verb == "post" and path.endswith("/links")
        return verb == "delete" or shares or path.startswith("/v1/uploads")

    def ask(caller, verb, path, job_id):
        names = defaultdict(lambda: "0", job_id=job_id, preset_name="p")
        return caller.request(verb, re.sub(r":\w+}", "}", path).format_map(names), json={})

    caller, alice = new_user(role=role), new_user()
    if role == "viewer":  # of the data root, in which the home and its uploads lie
        seen, unseen = finished["id"], alice.submit(alice.upload(b"private")["scan"])
    else:
        seen, unseen = alice.succeeded(caller.submit(owner=alice.name))["id"], alice.submit()
    before = server.job(seen)
    sign_in(stranger, caller.key), stranger.headers.update(BY_COOKIE)
    for verb, path in routes(server):
        response = ask(caller, verb, path, seen)
        assert (response.status_code == 403) == forbidden(verb, path), (verb, path)
        if path != "/v1/session":  # a wall screen has a cookie
            assert (ask(stranger, verb, path, seen).status_code == 403) == forbidden(verb, path)
        if "{job_id}" in path:
            for holder in (caller, stranger):
                problem(ask(holder, verb, path, unseen), 403 if forbidden(verb, path) else 404)
            if verb == "get":
                assert response.status_code == ask(server, verb, path, seen).status_code
    listed = [job["id"] for job in caller.get("/v1/jobs?limit=1000").json()["jobs"]]
    assert (seen in listed, unseen in listed) == (True, False)
    assert unseen not in caller.get("/v1/overview").text
    assert server.job(seen) == before


def test_idempotency_keys_are_each_users_own(server, new_user):
    request = {
        "json": {"scan": "absent.h5", "wait_for_scan": 60},
        "headers": {"Idempotency-Key": "1"},
    }
    jobs = {new_user().post("/v1/jobs", **request).json()["id"] for _ in range(2)}
    assert len(jobs) == 2
    for job_id in jobs:
        server.delete(f"/v1/jobs/{job_id}")


def test_the_home_holds_no_token_and_no_cookie(new_user, stranger, home):
    user = new_user()
    (cookie,) = sign_in(stranger, user.key).cookies.values()
    files = [*home.glob("tokens/*"), *home.glob("sessions/*/*")]
    kept = "".join(f"{file}{file.read_text()}" for file in files)
    assert user.name in kept
    assert user.key[-48:] not in kept
    assert cookie[-48:] not in kept


def test_a_cookie_reads_but_changes_nothing_without_the_header(new_user, stranger):
    user = new_user()
    response = sign_in(stranger, user.key)
    assert {"HttpOnly", "SameSite=strict"} <= set(response.headers["set-cookie"].split("; "))
    assert stranger.get("/v1/session").json() == {
        "user": user.name,
        "operator": False,
        "role": "user",
        "limits": {
            "body_bytes": 200_000,
            "upload_bytes": 20_000_000,
            "storage_bytes": 30_000_000,
            "queued_jobs": 3,
        },
    }
    new = {"name": "a", "bytes": 1}
    assert "X-Requested-With" in problem(stranger.post("/v1/uploads", json=new), 403)["detail"]
    assert stranger.post("/v1/uploads", json=new, headers=BY_COOKIE).json()["owner"] == user.name
    problem(stranger.post("/v1/session", headers=BY_COOKIE), 401)


def test_a_session_ends_by_signing_out_or_by_age_and_cannot_change_hands(new_user, stranger, home):
    def status(cookie):
        return stranger.get("/v1/jobs", headers={"Cookie": f"{name}={cookie}"}).status_code

    user = new_user()
    ((name, old),) = sign_in(stranger, user.key).cookies.items()
    os.utime(next((home / "sessions" / user.name).iterdir()), (0, 0))
    new = sign_in(stranger, user.key).cookies[name]
    assert [status(old), status(new), status(new.replace(user.name, "operator"))] == [401, 200, 401]
    assert stranger.delete("/v1/session", headers=BY_COOKIE).status_code == 204
    assert (status(new), dict(stranger.cookies)) == (401, {})


def test_revoking_a_token_ends_its_sessions_and_its_streams(server, new_user, stranger, home):
    user = new_user()
    job_id = user.submit("absent.h5", wait_for_scan=3600)
    sign_in(stranger, user.key)
    path = f"/v1/jobs/{job_id}/events"
    with user.stream("GET", path) as by_key, stranger.stream("GET", path) as by_cookie:
        invoke("token", "revoke", user.name, "--home", home)
        assert job_id in by_key.read().decode()
        assert job_id in by_cookie.read().decode()
    renewed = invoke("token", "create", user.name, "--home", home).stdout.strip()
    problem(user.get("/v1/jobs"), 401)
    problem(stranger.get("/v1/jobs"), 401)
    user.headers["Authorization"] = f"Bearer {renewed}"
    assert user.delete(f"/v1/jobs/{job_id}").status_code == 204


def test_tokens_are_listed_without_their_keys(tmp_path):
    key = invoke("token", "create", "a_b@c.org", f"--root={tmp_path}", RECTV_HOME=tmp_path).stdout
    listed = invoke("token", "list", RECTV_HOME=tmp_path).stdout
    assert re.fullmatch(rf"a_b@c.org  [-\d]+  {re.escape(str(tmp_path))}\n", listed)
    assert re.fullmatch(r"rectv_a_b@c.org_[0-9a-f]{48}\n", key)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["create", "taken"], "already has a token"),
        (["create", "Operator"], "belongs to the operator"),
        (["create", "../up"], "cannot name a token"),
        (["create", "new", "--data-root=absent"], "not a folder"),
        (["create", "new", "--role=admin"], "no role 'admin'"),
        (["revoke", "nobody"], "no token 'nobody'"),
        (["revoke", "../tokens/taken"], "no token"),
    ],
)
def test_bad_token_commands_are_explained(tmp_path, arguments, cause):
    invoke("token", "create", "taken", RECTV_HOME=tmp_path)
    with pytest.raises(RectvError, match=cause):
        invoke("token", *arguments, RECTV_HOME=tmp_path)
