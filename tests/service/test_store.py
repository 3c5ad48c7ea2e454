"""The job store and the sweep, on a real Redis with no worker."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest
from redis import Redis

from rectv_core.errors import RectvError
from rectv_core.progress import Progress
from rectv_jobs.errors import BrokerError
from rectv_jobs.job import Result
from rectv_jobs.queue import Queue
from rectv_jobs.service import JobService
from rectv_jobs.settings import Settings
from rectv_jobs.store import TIMEOUT_SECONDS
from rectv_jobs.submission import Submission

SUBMISSION = Submission(scan="scan.h5")
RESULT = Result(
    shape=(1, 1, 2, 2), parameters={}, iterations=1, seconds=0.1, display_range=(0, 1), bytes=1
)


@pytest.fixture
def service(redis_url, data, tmp_path):
    settings = Settings(redis_url=redis_url, home=tmp_path, data_root=[data], lease_seconds=1)
    with closing(JobService(settings)) as service:
        yield service


@pytest.fixture
def store(service):
    return service.store


@pytest.fixture
def queue(redis_url):
    with closing(Queue(redis_url)) as queue:
        yield queue


def create(store):
    return store.create(SUBMISSION, [], None).id


def test_one_of_many_workers_wins_a_claim(store):
    job_id = create(store)
    with ThreadPoolExecutor(8) as pool:
        claims = pool.map(lambda worker: store.claim(job_id, worker), "abcdefgh")
    assert sum(claim is not None for claim in claims) == 1


def test_a_job_that_reaches_redis_after_the_client_gave_up_is_not_made(store, monkeypatch):
    long_ago = store.time() - TIMEOUT_SECONDS
    monkeypatch.setattr(store, "time", lambda: long_ago)
    with pytest.raises(BrokerError, match="too late"):
        create(store)
    assert store.page([], 1, None).total == 0


def test_a_stale_attempt_can_neither_report_nor_publish(service, store):
    job_id = create(store)
    store.lease_seconds = 0
    stale = store.claim(job_id, "a")
    service.sweep()
    current = store.claim(job_id, "b")
    assert not store.renew(stale, Progress("solving", 50))
    assert not store.succeed(stale, RESULT, [])
    assert not store.fail(stale, "late")
    assert store.get(job_id).status == "running"
    assert store.succeed(current, RESULT, ["careful"])
    assert not store.succeed(stale, RESULT, [])
    assert store.get(job_id).warnings == ["careful"]
    assert service.result_file(job_id) == service.home.result(job_id, 2)


def test_finishing_can_be_repeated_but_not_changed(store):
    claim = store.claim(create(store), "a")
    assert store.succeed(claim, RESULT, [])
    assert store.succeed(claim, RESULT, [])
    assert not store.fail(claim, "second thoughts")
    assert store.cancel(claim.job.id).status == "successful"


def test_a_renewed_lease_outlives_the_sweep(service, store):
    store.lease_seconds = 0
    claim = store.claim(create(store), "a")
    store.lease_seconds = 60
    assert store.renew(claim, Progress("solving", 50))
    service.sweep()
    assert store.get(claim.job.id).status == "running"


def test_a_lease_that_ran_out_while_redis_was_away_can_still_be_renewed(service, store):
    claim = store.claim(create(store), "a")
    service.sweep()
    time.sleep(1.1 * store.lease_seconds)  # with no sweep, as in an outage
    service.sweep()
    assert store.renew(claim, Progress("solving", 50))


def test_a_job_fails_when_it_has_lost_three_workers(service, store):
    job_id = create(store)
    store.lease_seconds = 0
    service.home.result(job_id, 3).parent.mkdir(parents=True)
    for status in ("accepted", "accepted", "failed"):
        assert store.claim(job_id, "a")
        service.sweep()
        assert store.get(job_id).status == status
    assert "3 attempts" in store.get(job_id).message
    assert not service.home.result(job_id, 3).parent.exists()


def test_work_handed_back_costs_no_attempt(store):
    job_id, other = create(store), store.claim(create(store), "busy")
    for worker in "abcde":
        assert store.claim(job_id, worker)
        store.release(worker)
        assert store.claim(job_id, worker) is None
    assert store.get(job_id).status == "accepted"
    assert store.renew(other, Progress("solving", 1))


def test_a_lost_message_is_sent_again_once(service, store, queue):
    create(store)
    for _ in range(2):
        time.sleep(0.3)
        service.sweep()
        assert queue.length() == 1


def test_a_lost_message_is_noticed_behind_a_backlog(service, store):
    lost = create(store)
    taken, _waiting = (service.submit(SUBMISSION, owner="a", scan=Path(), roots=[]) for _ in "ab")
    time.sleep(0.3)
    assert store.take_unannounced(queued_messages=2) == []
    store.claim(taken.id, "a")
    assert store.take_unannounced(queued_messages=1) == [lost]


def test_pages_are_filtered_newest_first_and_hold_still(store):
    ids = [create(store) for _ in range(7)]
    store.cancel(ids[1]), store.cancel(ids[4]), store.claim(ids[3], "a"), store.delete(ids[5])
    first = store.page([], 4, None)
    create(store)
    second = store.page([], 4, first.next_cursor)
    assert [job.id for job in first.jobs + second.jobs] == [ids[i] for i in (6, 4, 3, 2, 1, 0)]
    assert (first.total, second.next_cursor) == (6, None)
    some = store.page(["dismissed", "running"], 3, None)
    assert [job.id for job in some.jobs] == [ids[4], ids[3], ids[1]]
    assert (some.total, some.next_cursor) == (3, None)


def test_a_record_of_a_later_format_is_not_misread(store, redis_url):
    job_id = create(store)
    with Redis.from_url(redis_url) as redis:
        redis.hincrby(f"rectv:job:{job_id}", "format")
    with pytest.raises(RectvError, match="newer rectv"):
        store.get(job_id)
