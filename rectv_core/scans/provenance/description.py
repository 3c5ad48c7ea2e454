"""What an HDF5 scan says of its sample and its experiment, in NeXus or in Data Exchange."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress

from rectv_core.common.errors import ScanError
from rectv_core.scans.formats.hdf5 import datasets
from rectv_core.scans.formats.hdf5.generic import Inventory
from rectv_core.scans.formats.hdf5.links import Node, as_text

_MOST_FIELDS = 200
_LONGEST_TEXT = 2000

# Each matches the end of a path, and its group is the field's name.
_EXPERIMENT = re.compile(
    r"""/(?:sample/)?((?:experiment|experimenter|user)\d*/.+)$
    | ^(?:/[^/]+){0,2}/(title|\w+_identifier|\w+_description|start_time|end_time|scan_command)$
    | /(instrument/(?:name|beamline))$
    | /instrument/((?:source|monochromator|beam)/(?:name|beamline|energy|incident_energy))$
    | /acquisition/(start_date|end_date)$""",
    re.VERBOSE,
)
_SAMPLE = re.compile(r"(?<!/instrument)/sample/(?!experiment)(.+)$")
# Results are passed around more freely than raw data.
_PERSONAL = re.compile(r"mail|phone|fax|address", re.IGNORECASE)


def sample_of(inventory: Inventory) -> dict[str, str]:
    return _fields(inventory, _SAMPLE)


def experiment_of(inventory: Inventory) -> dict[str, str]:
    return _fields(inventory, _EXPERIMENT)


def nexus_name(text: str, taken: Iterable[str] = ()) -> str:
    """A name that NeXus allows, and that is not `taken`."""
    stem = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[-56:] or "unnamed"
    name = stem = f"_{stem}" if stem[0].isdigit() else stem
    number, taken = 1, set(taken)
    while name in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def plain_text(text: str) -> str:
    """As HDF5 and JSON can hold it."""
    return text[:_LONGEST_TEXT].replace("\0", " ").encode(errors="replace").decode()


def _fields(inventory: Inventory, pattern: re.Pattern[str]) -> dict[str, str]:
    fields: dict[str, str] = {}
    single = [path for path, shape in inventory.shapes.items() if math.prod(shape) == 1]
    named = {
        path: found[found.lastindex or 0] for path in single if (found := pattern.search(path))
    }
    for node in inventory.distinct(list(named))[:_MOST_FIELDS]:
        if not _PERSONAL.search(name := named[node.path]) and (text := _text(node)):
            fields.setdefault(nexus_name(name), text)
    return fields


def _text(node: Node) -> str:
    with suppress(ScanError):
        if node.item.dtype.kind in "SOUbuif" and (value := as_text(datasets.contents(node))):
            return plain_text(f"{value} {node.label('units')}".strip())
    return ""
