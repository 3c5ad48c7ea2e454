"""What the names of files and datasets say about their contents."""

import re
from collections.abc import Iterable

from rectv_core.scans.recording import Role

_ROLES: dict[Role, re.Pattern[str]] = {
    "darks": re.compile(r"dark(s|fields?|end|hst)?|d[cfk]|.*drk"),
    "flats": re.compile(
        r"(flat|white|bright)(s|fields?)?|ref(s|hst|erences?)?|bg|ff|ob|openbeam|background|.*bak"
    ),
}
AFTER = {"after", "post", "end", "final", "darkend"}
BEFORE = {"before", "pre", "start", "initial"}
ANGLES = {"angle", "angles", "theta", "thetas", "rot", "rotation", "omega", "degrees"}
PROJECTIONS = {
    *("proj", "projs", "projection", "projections", "tomo", "radio", "radios"),
    *("raw", "tif", "tiff", "tiffs", "data", "images"),
}


def words(name: str) -> set[str]:
    return {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)}


def role_of(found: Iterable[str]) -> Role | None:
    """Whether some words of a name mark flats or darks."""
    found = list(found)
    return next((role for role, rule in _ROLES.items() if any(map(rule.fullmatch, found))), None)


def natural(name: str) -> list[str | int]:
    """A sort key that puts `scan_9` before `scan_10`."""
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)]


def listing(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    names = list(names)
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")
