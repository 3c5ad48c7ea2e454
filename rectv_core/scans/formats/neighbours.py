"""Telling from their names which files in a folder belong to a scan."""

import re
from pathlib import Path

from rectv_core.common.errors import ScanError
from rectv_core.scans import names
from rectv_core.scans.formats.folders import TIFF_SUFFIXES, list_folder, tiffs_under
from rectv_core.scans.roots import Roots, locate

_ARRAY_SUFFIXES = (".nx", ".nxs", ".h5", ".hdf5", ".hdf", ".tdf", ".npy")
_ANGLE_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".npy")

IMAGE_SUFFIXES = ("", *_ARRAY_SUFFIXES, *TIFF_SUFFIXES)  # a folder has none
FEWEST_TIFFS = 8  # that look like a series of projections


def scan_in(folder: Path, roots: Roots) -> Path:
    """What a folder stands for: itself if it holds TIFFs, or else its one scan file."""
    listed = list_folder(folder)
    found = [name for name in listed if name.endswith("nexus.h5")]  # lists the TIFFs, at DESY
    tiffs = [] if found else tiffs_under(folder, roots)
    found = found or [name for name in listed if name.lower().endswith(_ARRAY_SUFFIXES)]
    found = [name for name in found if not is_companion(name, found)] or found
    if len(tiffs) >= (FEWEST_TIFFS if len(found) > 1 else 1):  # and not some strays among scans
        return folder
    # A NeXus file comes before those that it may link to.
    if not (len(found) > 2 and any(name.endswith(".npy") for name in found)):
        found = [name for name in found if name.endswith((".nx", ".nxs"))] or found
    if len(found) == 1:
        return locate(folder / found[0], roots)
    cause = f"several, {names.listing(found)}" if found else "no TIFF, HDF5 or .npy scan"
    raise ScanError(f"{folder.name} is not a scan: it holds {cause}. Give the scan's own file.")


def companions(scan: Path, roots: Roots) -> dict[str, set[str]]:
    """The neighbours named for a part of this scan, with the words that say which part."""
    try:
        listed = list_folder(locate(scan.parent, roots))
    except ScanError:
        return {}
    return {name: words for name in listed if (words := _part(name, scan.name))}


def is_companion(name: str, neighbours: list[str]) -> bool:
    """Whether a file is named as the flats, darks or angles of one beside it."""
    words = names.words(name)
    may_be = names.role_of(words) or words & names.ANGLES
    return bool(may_be) and any(_part(name, other) for other in neighbours)


def angle_files(listed: list[str]) -> list[str]:
    return [
        name
        for name in listed
        if name.lower().endswith(_ANGLE_SUFFIXES) and names.words(name) & names.ANGLES
    ]


def _part(name: str, scan: str) -> set[str]:
    """The words by which `name` claims to be a part of `scan` and of no other, if it does.

    Beside `rock_07.tif`, `flat.tif` and `rock_07_dark.tif` do, but `rock_08_dark.tif` does not.
    """
    own, tokens = _tokens(scan) - names.PROJECTIONS, _tokens(name)
    extra = {token for token in tokens - own if own & tokens or not token.isdigit()}
    telling = {word for word in extra if names.role_of([word]) or word in names.ANGLES}
    other = extra - telling - names.NEUTRAL - names.PROJECTIONS
    return extra if telling and not other and (own <= tokens or not own & tokens) else set()


def _tokens(name: str) -> set[str]:
    stem = Path(name).stem
    return names.words(stem) | set(re.findall(r"[0-9]+", stem))
