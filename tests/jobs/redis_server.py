"""A real redis-server, as a careful facility would run it."""

import shutil
import subprocess
from contextlib import contextmanager, suppress

import pytest
from redis import Redis, RedisError

from service.harness import eventually

needs_redis = pytest.mark.skipif(not shutil.which("redis-server"), reason="needs redis-server")

STRICT = ["~rectv:*", "+@all", "-@dangerous"]


@contextmanager
def redis_server(folder):
    """With snapshots only, and the user `rectv` beside the administrator."""
    command = ["redis-server", "--port", "0", "--unixsocket", "redis.sock", "--save", ""]
    command += ["--user", "rectv", "on", ">secret", *STRICT]
    with (
        subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL) as process,
        Redis(unix_socket_path=str(folder / "redis.sock"), decode_responses=True) as admin,
    ):

        def answers():
            with suppress(RedisError):
                return admin.ping()

        try:
            eventually(answers, 30)
            yield admin
        finally:
            process.kill()


def url_in(folder):
    return f"unix://rectv:secret@{folder}/redis.sock"
