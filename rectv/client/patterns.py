"""From the scans that a user names, some of them by patterns, to the paths that a job takes."""

import glob
import os
from collections.abc import Iterable
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from rectv.client.client import Client
from rectv.client.connection import ServiceError, document, is_local
from rectv_core.common.errors import RectvError


def is_pattern(name: str) -> bool:
    """Brackets are common in the names of files, so only `*` and `?` count."""
    return bool(set(name) & set("*?")) and not os.path.lexists(name)


def expand(client: Client, names: Iterable[str], here: bool) -> list[str]:
    """In order, and each once. They are files of this machine if `here`, or if the service's is."""
    local, scans = here or is_local(client._connection.url), []
    for name in names:
        if not is_pattern(name):
            # The server would start from its data roots.
            scans.append(str(Path(name).absolute()) if local and os.path.lexists(name) else name)
            continue
        pattern = name.replace("[", "[[]")
        matches = sorted(glob.glob(pattern)) if local else []  # noqa: PTH207 (it may be absolute)
        found = [str(Path(each).absolute()) for each in matches]
        if not (found := found or ([] if here else _on_server(client, name))):
            raise RectvError(f"No scan matches {name}. Check the pattern.")
        scans += found
    return list(dict.fromkeys(scans))


def _on_server(client: Client, pattern: str) -> list[str]:
    steps = PurePosixPath(pattern).parts
    plain = next(i for i, step in enumerate(steps) if set(step) & set("*?"))
    starts = [""] if pattern.startswith("/") else list(_entries(client, "").values())
    found = [str(PurePosixPath(start, *steps[:plain])) for start in starts]
    for step in steps[plain:]:
        found = [
            path
            for folder in found
            for name, path in _entries(client, folder).items()
            if fnmatchcase(name, step.replace("[", "[[]"))
        ]
    return found


def listing(client: Client, folder: str) -> dict[str, Any]:
    return document(client._connection.request("GET", "/v1/files", params={"path": folder}))


def _entries(client: Client, folder: str) -> dict[str, str]:
    try:
        found = listing(client, folder)
    except ServiceError as error:
        if error.status != 422:  # which a file gets, or a folder that is absent
            raise
        return {}
    if found["truncated"]:
        raise RectvError(f"{folder} holds too many files for a pattern. Name them with --list.")
    return {entry["name"]: entry["path"] for entry in found["entries"]}
