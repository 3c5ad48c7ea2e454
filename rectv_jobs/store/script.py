"""The connection to Redis, and the one script through which it is read and changed."""

import hashlib
import json
from collections.abc import Callable
from importlib.resources import files
from typing import Any

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.exceptions import NoScriptError
from redis.retry import Retry

from rectv_jobs.errors import BrokerError
from rectv_jobs.store.requirements import shortcoming

TIMEOUT_SECONDS = 2

_MOST_RESTORATIONS = 3  # for one call: others who meet the same restart may each void ours
_SOURCES = "keys", "common", "jobs", "shelves", "steps", "workers", "chores", "main"


class Script:
    """A call raises `BrokerError`, within seconds, if Redis does not answer."""

    def __init__(self, url: str, prefix: str, restore: Callable[[], None]) -> None:
        self._prefix, self._restore = prefix, restore
        self._redis = Redis.from_url(
            url,
            decode_responses=True,
            socket_timeout=TIMEOUT_SECONDS,
            socket_connect_timeout=TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), 0),
            max_connections=1024,  # more than any process has threads
        )
        folder = files(__package__) / "lua"
        parts = [(folder / f"{name}.lua").read_text("utf-8") for name in _SOURCES]
        self._source = "\n".join([f"local PREFIX = {json.dumps(prefix)}", *parts])
        self._digest = hashlib.sha1(self._source.encode(), usedforsecurity=False).hexdigest()

    def __call__(self, operation: str, *arguments: str | float) -> Any:
        restorations = 0
        while True:
            try:
                return self._evaluate(operation, *arguments)
            except RedisError as error:
                if "UNRESTORED" not in str(error) or restorations == _MOST_RESTORATIONS:
                    raise BrokerError(error) from error
            self._restore()
            restorations += 1

    def shortcoming(self) -> str | None:
        try:
            return shortcoming(self._redis, self._prefix)
        except RedisError as error:
            raise BrokerError(error) from error

    def _evaluate(self, *words: Any) -> Any:
        try:
            return self._redis.evalsha(self._digest, 0, *words)
        except NoScriptError:
            # Redis keeps no scripts through a restart or a failover, and this one is our home's
            # alone. So whoever loads it is the first to meet a Redis that may have lost something.
            self._redis.eval(self._source, 0, "doubt")
            return self._redis.evalsha(self._digest, 0, *words)

    def close(self) -> None:
        self._redis.close()
