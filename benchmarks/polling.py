"""Status, list and the dashboard with many stored jobs against few, under 50 clients and a job.

The aim is a p99 at most 3 times as long.

    python benchmarks/polling.py [--jobs 10000] [--seconds 30]
"""

import argparse
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from http.client import HTTPConnection

import numpy as np
from cluster import ENDLESS
from harness import machine
from served import KEY, Served, served

from rectv_jobs.job import OPERATOR
from rectv_jobs.submission import Submission

CLIENTS, FEW, MEAN_PAUSE_SECONDS = 50, 10, 0.25
DASHBOARD = {
    "page": "/v1/jobs?limit=20",
    "filtered": "/v1/jobs?limit=20&owner=user0&warnings=false&since=2020-01-01T00:00:00Z",
    "overview": "/v1/overview",
}


def store_jobs(server: Served, count: int) -> None:
    """Real jobs, cancelled as they wait behind the running one."""

    def store(number: int) -> None:
        submission = Submission(scan=str(server.scan), name=f"scan {number}")
        job = server.service.submit(
            submission,
            owner=f"user{number % 2}",
            submitter=OPERATOR,
            scan=server.scan,
            roots=[server.scan],
        )
        server.service.cancel(job.id)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(store, range(count)))


def poll(url: str, routes: dict[str, str], deadline: float) -> list[tuple[str, float]]:
    times = []
    with closing(HTTPConnection(url.removeprefix("http://"), timeout=60)) as connection:
        while time.monotonic() < deadline:
            time.sleep(random.uniform(0, 2 * MEAN_PAUSE_SECONDS))
            name, started = random.choice(list(routes)), time.perf_counter()
            connection.request("GET", routes[name], headers={"Authorization": f"Bearer {KEY}"})
            response = connection.getresponse()
            body = response.read()
            times.append((name, time.perf_counter() - started))
            if response.status != 200:
                raise SystemExit(f"{routes[name]} answered {response.status}: {body!r}")
    return times


def percentiles(server: Served, running: str, seconds: float) -> dict[str, float]:
    routes = {"status": f"/v1/jobs/{running}", "list": "/v1/jobs"} | DASHBOARD
    deadline = time.monotonic() + seconds
    with ThreadPoolExecutor(CLIENTS) as pool:
        polls = pool.map(lambda _: poll(server.url, routes, deadline), range(CLIENTS))
        times = [each for client in polls for each in client]
    if server.client.job(running)["status"] != "running":
        raise SystemExit("The job did not run throughout.")
    total, p99 = server.http.get("/v1/jobs").json()["total"], {}
    for route in routes:
        own = [1000 * taken for name, taken in times if name == route]
        median, p99[route] = np.percentile(own, [50, 99])
        print(f"{total:>6} jobs, {route:<8}: median {median:5.1f} ms, p99 {p99[route]:5.1f} ms")
    return p99


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=10_000)
    parser.add_argument("--seconds", type=float, default=30)
    options = parser.parse_args()
    print(machine("uvicorn"))
    with served() as server:
        server.client.wait(server.client.submit(server.scan, {"iterations": 2})["id"])  # compiles
        running = server.client.submit(server.scan, ENDLESS)["id"]
        store_jobs(server, FEW - 2)
        few = percentiles(server, running, options.seconds)
        store_jobs(server, options.jobs - FEW)
        many = percentiles(server, running, options.seconds)
    print(", ".join(f"{route} p99 ratio {many[route] / few[route]:.2f}" for route in few))


if __name__ == "__main__":
    main()
