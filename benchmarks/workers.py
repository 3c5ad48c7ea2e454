"""One job of many parts on two single-threaded workers against one, and the wait for a preview.

The aims are 1.6 times as fast with the same result, and a small scan's preview within 2 s.

    python benchmarks/workers.py [--rows 470] [--iterations 40]
"""

import argparse
import time
from pathlib import Path

import numpy as np
from cluster import Cluster, cluster, wait_until
from harness import machine

from rectv_core.simulation import Foam


def warm_up(site: Cluster, scan: Path, workers: int) -> None:
    """Until every worker has loaded its kernels, which it shows by being busy."""
    jobs = [
        site.client.submit(scan, {"iterations": 100_000, "tolerance": 0}) for _ in range(workers)
    ]
    if not wait_until(lambda: all(site.service.get(job["id"]).iteration for job in jobs), 600):
        raise SystemExit(f"The workers did not start:\n{site.log.read_text()}")
    for job in jobs:
        site.client.delete(job["id"])
    time.sleep(1)


def seconds_to_preview(site: Cluster, scan: Path) -> float:
    started = time.perf_counter()
    job_id = site.client.submit(scan)["id"]
    wait_until(lambda: site.client.job(job_id)["preview"], 60)
    seconds = time.perf_counter() - started
    site.client.wait(job_id)
    return seconds


def timed_job(site: Cluster, scan: Path, iterations: int) -> tuple[float, np.ndarray]:
    job_id = site.client.submit(scan, {"iterations": iterations, "tolerance": 0})["id"]
    site.client.wait(job_id)
    job = site.service.get(job_id)
    seconds = (job.finished - job.created).total_seconds()
    print(
        f"{len(site.service.workers().workers)} worker(s): {job.parts.total} parts, {seconds:.1f} s"
    )
    return seconds, site.volume(job_id)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=470)
    parser.add_argument("--iterations", type=int, default=40)
    options = parser.parse_args()
    print(machine("celery"))
    with cluster(workers=1) as site:
        small, tall = site.folder / "small.h5", site.folder / "tall.h5"
        Foam().save(small)
        Foam(columns=96, rows=options.rows, half_turns=4, per_half_turn=64).save(tall)
        warm_up(site, small, workers=1)
        waits = [seconds_to_preview(site, small) for _ in range(3)]
        print(f"From POST to the demo scan's preview: {min(waits):.2f} to {max(waits):.2f} s")
        alone, first = timed_job(site, tall, options.iterations)
        site.start("worker 1")
        warm_up(site, small, workers=2)
        together, second = timed_job(site, tall, options.iterations)
    if not np.array_equal(first, second):
        raise SystemExit("The results differ.")
    print(f"Two workers are {alone / together:.2f} times as fast as one, with the same result.")


if __name__ == "__main__":
    main()
