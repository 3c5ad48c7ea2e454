"""The connection to Redis, and the one script through which it is read and changed."""

from collections.abc import Callable
from importlib.resources import files
from typing import Any

from redis import Redis, RedisError
from redis.backoff import NoBackoff
from redis.retry import Retry

from rectv_jobs.errors import BrokerError

TIMEOUT_SECONDS = 2

_SOURCES = "common", "jobs", "steps", "workers", "chores", "main"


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
        source = b"\n".join((folder / f"{name}.lua").read_bytes() for name in _SOURCES)
        self._script = self._redis.register_script(source)

    def __call__(self, operation: str, *arguments: str | float) -> Any:
        words = [self._prefix, operation, *arguments]
        try:
            return self._script(args=words)
        except RedisError as error:
            if "UNRESTORED" not in str(error):
                raise BrokerError(error) from error
        self._restore()
        try:
            return self._script(args=words)
        except RedisError as error:
            raise BrokerError(error) from error

    def close(self) -> None:
        self._redis.close()
