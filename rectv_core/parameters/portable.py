"""Parameters without what belongs to one scan, so that they suit the next."""

import re
from collections.abc import Mapping
from typing import Any

_OF_ONE_SCAN = {
    "center",
    "axis_tilt",
    "axis_drift",
    "monitor",
    "blocked_rays",
    "rows",
    "half_turns",
    "exclude",
}
_SOURCES = "angles", "flats", "flats_after", "darks"


def portable(parameters: Mapping[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in parameters.items() if value is not None}
    own = _OF_ONE_SCAN | {name for name in _SOURCES if _is_of_one_scan(given.get(name, {}))}
    if "half_turns" in given:
        own |= {"basis_size", "frames"}  # they were counted for that stretch of time
    if "*" not in given.get("entry", "*"):
        own.add("entry")
    return {name: value for name, value in given.items() if name not in own}


def _is_of_one_scan(source: Mapping[str, Any]) -> bool:
    """`flat_*.tif` is found beside each scan, but `/data/flat.tif` and `flat_017.h5` are not."""
    stem = (source.get("file") or "").rpartition(".")[0] or source.get("file") or ""
    return bool(source.get("degrees") or re.search(r"^/|\d", stem))
