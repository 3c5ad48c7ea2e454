"""What rectv needs of a Redis, checked as a role starts rather than found out in the night."""

from contextlib import suppress

from redis import Redis, ResponseError

# Those of the script and of Celery, by how many arguments to try them with.
COMMANDS = {
    0: "EXEC MULTI PING TIME",
    1: "DEL EXISTS GET HGETALL HKEYS HVALS LLEN SCAN SCARD SMEMBERS ZCARD",
    2: "BRPOP EVALSHA EXPIRE HDEL HEXISTS HGET HMGET LPUSH SADD SET SISMEMBER SREM ZREM ZSCORE",
    3: "HINCRBY HINCRBYFLOAT HSET ZADD ZCOUNT ZRANGE ZRANGEBYSCORE ZREMRANGEBYSCORE "
    "ZREVRANGEBYSCORE",
}

_MAY = "return not redis.acl_check_cmd or redis.acl_check_cmd(unpack(ARGV))"


def shortcoming(redis: Redis, prefix: str) -> str | None:
    """Why this Redis will not do, and the remedy."""
    forbidden = [
        command
        for count, commands in COMMANDS.items()
        for command in commands.split()
        if not redis.eval(_MAY, 0, command, *[f"{prefix}probe", "0", "0"][:count])
    ]
    if forbidden:
        return (
            f"The broker forbids {', '.join(forbidden)} on the keys {prefix}*. "
            "Give its user the rights `~rectv:* +@all -@dangerous`."
        )
    with suppress(ResponseError):  # INFO may be forbidden: then we mend what we find missing
        memory = redis.info("memory")
        assert isinstance(memory, dict)
        if memory.get("maxmemory") and (policy := memory["maxmemory_policy"]).startswith("allkeys"):
            return (
                f"The broker's maxmemory-policy is {policy}, so it would drop jobs as they run. "
                "Set it to noeviction."
            )
    return None
