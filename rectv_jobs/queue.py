"""The Celery queues. A message only wakes a slot, so losing or repeating one does no harm."""

import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit

from celery import Celery
from kombu.exceptions import KombuError
from redis import RedisError

from rectv_jobs.errors import BrokerError
from rectv_jobs.store.records import Lane
from rectv_jobs.store.script import TIMEOUT_SECONDS

WORK_TASK = "rectv.work"


def celery_app(redis_url: str, prefix: str) -> Celery:
    """Celery as senders and workers both need it, with no result backend."""
    app = Celery("rectv", set_as_current=False)
    url = _celery_url(redis_url)
    app.conf.update(
        # Unlike `broker_url`, these do not yield to another program's CELERY_BROKER_URL.
        broker_read_url=url,
        broker_write_url=url,
        broker_transport_options={
            "global_keyprefix": f"{prefix}loose:celery:",
            "ack_emulation": False,  # nothing is delivered again, so nothing need be kept
            "socket_timeout": TIMEOUT_SECONDS,
            "socket_connect_timeout": TIMEOUT_SECONDS,
        },
        task_ignore_result=True,
        task_publish_retry=False,
    )
    if url.startswith("rediss:"):
        app.conf.broker_use_ssl = {"ssl_cert_reqs": ssl.CERT_REQUIRED}
    return app


class Queues:
    def __init__(self, redis_url: str, prefix: str) -> None:
        self._app = celery_app(redis_url, prefix)
        self._app.conf.broker_transport_options["max_retries"] = 0

    def close(self) -> None:
        self._app.close()

    def top_up(self, lane: Lane, messages: int) -> None:
        """See that so many messages are on their way to the lane's workers."""
        with self._producer() as producer:
            for _ in range(messages - producer.channel.queue_declare(lane).message_count):
                self._app.send_task(WORK_TASK, queue=lane, producer=producer, ignore_result=True)

    @contextmanager
    def _producer(self) -> Iterator[Any]:
        try:
            with self._app.producer_or_acquire() as producer:
                yield producer
        except (KombuError, RedisError, OSError) as error:
            raise BrokerError(error) from error


def _celery_url(redis_url: str) -> str:
    """Celery spells a socket's URL in its own way."""
    parts = urlsplit(redis_url)
    if parts.scheme != "unix":
        return redis_url
    query = [("virtual_host" if k == "db" else k, v) for k, v in parse_qsl(parts.query)]
    return f"redis+socket://{parts.netloc}{parts.path}?{urlencode(query)}"
