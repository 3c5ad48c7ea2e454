"""Telling from their names which files in a folder belong to a scan."""

import re
from fnmatch import fnmatchcase
from pathlib import Path

from rectv_core.common.errors import ParameterError, ScanError
from rectv_core.scans import names
from rectv_core.scans.formats.folders import FRAME_SUFFIXES, image_files_under, list_folder
from rectv_core.scans.formats.numbering import in_order_taken
from rectv_core.scans.roots import Roots, locate

_ARRAY_SUFFIXES = (".nx", ".nxs", ".h5", ".hdf5", ".hdf", ".tdf", ".npy")
_ANGLE_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".npy")

IMAGE_SUFFIXES = ("", *_ARRAY_SUFFIXES, *FRAME_SUFFIXES)  # a folder has none
FEWEST_TIFFS = 8  # that look like a series of projections


def names_files(projections: str | None) -> bool:
    """Whether `projections` is a pattern of whole scans, and not of images or a dataset."""
    return (projections or "").lower().endswith(_ARRAY_SUFFIXES)


def series_in(folder: Path, pattern: str | None, roots: Roots) -> list[Path]:
    """The files of a time series, in order: those that match, or all, if they differ by numbers."""
    found = [name for name in list_folder(folder) if name.lower().endswith(_ARRAY_SUFFIXES)]
    found = [name for name in found if not is_companion(name, found)]
    if pattern and names_files(pattern):
        if outer := pattern.rpartition("/")[0]:  # each in a folder of its own
            inner = (name for name in list_folder(folder) if fnmatchcase(name, outer))
            places = ((name, locate(folder / name, roots)) for name in inner)
            found = [
                f"{name}/{each}"
                for name, place in places
                if place.is_dir()
                for listed in [list_folder(place)]
                for each in listed
                if not is_companion(each, listed)
            ]
        if not (found := [name for name in found if fnmatchcase(name, pattern)]):
            raise ParameterError("projections", f"no file in {folder.name} matches {pattern}")
    else:
        found = [name for name in found if name.endswith((".nx", ".nxs"))] or found
        numbered = [name for name in found if re.search("[0-9]", Path(name).stem)]
        kinds = {re.sub(r"[0-9]+(\.[0-9]+)?", "", name) for name in numbered}
        if (
            len(kinds) != 1
            or len(found := numbered) < 2
            or len(image_files_under(folder, roots)) >= FEWEST_TIFFS
        ):
            return []
    by_stem = {name.rpartition(".")[0]: name for name in found}  # the 5 of .h5 counts nothing
    if len(by_stem) == len(found):
        found = [by_stem[stem] for stem in in_order_taken(list(by_stem))]
    return [locate(folder / name, roots) for name in found]


def scan_in(folder: Path, roots: Roots) -> Path:
    """What a folder stands for: itself if it holds images, or else its one scan file."""
    listed = list_folder(folder)
    found = [name for name in listed if name.endswith("nexus.h5")]  # lists the TIFFs, at DESY
    tiffs = [] if found else image_files_under(folder, roots)
    found = found or [name for name in listed if name.lower().endswith(_ARRAY_SUFFIXES)]
    found = [name for name in found if not is_companion(name, found)] or found
    strays = len(found) > all(name.lower().endswith((".tif", ".tiff")) for name in tiffs)
    if len(tiffs) >= (FEWEST_TIFFS if strays else 1):
        return folder
    # A NeXus file comes before those that it may link to.
    if not (len(found) > 2 and any(name.endswith(".npy") for name in found)):
        found = [name for name in found if name.endswith((".nx", ".nxs"))] or found
    if len(found) == 1:
        return locate(folder / found[0], roots)
    cause = f"several, {names.listing(found)}" if found else "no TIFF, HDF5 or .npy scan"
    cause += "" if found else ", nor uncompressed FITS or EDF images"
    series = " or, for a time series, their pattern as `projections`" * bool(found)
    if not found and any((folder / name).is_dir() for name in listed):
        series = " or, for a time series in subfolders, the like of `*/scan.h5` as `projections`"
    raise ScanError(
        f"{folder.name} is not a scan: it holds {cause}. Give the scan's own file{series}."
    )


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
