"""Folders of TIFF files, and the flats, darks and angles that lie beside a scan."""

import os
import re
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from rectv_core.errors import ParameterError, ScanError
from rectv_core.parameters.source import SourceParameters
from rectv_core.scans import names
from rectv_core.scans.recording import (
    DARK,
    FLAT,
    PROJECTION,
    Recording,
    Role,
    StoredAngles,
    needed_roles,
)
from rectv_core.scans.roots import Roots, locate
from rectv_core.scans.scan import Reference, Stack
from rectv_core.scans.stacks import STANDARD_AXES, mismatch, reordered
from rectv_core.scans.tiff import tiff_stack

TIFF_SUFFIXES = (".tif", ".tiff")
ANGLE_SUFFIXES = (".txt", ".csv", ".tsv", ".dat", ".npy")


def list_folder(folder: Path) -> list[str]:
    """The names in a located folder in natural order, less hidden ones such as macOS's `._*`."""
    try:
        found = os.listdir(folder)  # noqa: PTH208  (thousands of names, wanted as text)
    except OSError as error:
        raise ScanError(f"{folder} is unreadable: {error.strerror}. Grant access.") from error
    return sorted((name for name in found if not name.startswith(".")), key=names.natural)


def tiffs_in(folder: Path) -> list[str]:
    return [name for name in list_folder(folder) if name.lower().endswith(TIFF_SUFFIXES)]


def read_folder(folder: Path, parameters: SourceParameters, roots: Roots) -> Recording:
    series = _series(folder, roots, parameters.projections)
    warnings: list[str] = []
    if pattern := parameters.projections:
        files = [name for group in series.values() for name in group if _matches(name, pattern)]
        if not files:
            there = names.listing(series) or "none"
            raise ParameterError("projections", f"no TIFF matches {pattern}; there are {there}")
        files.sort(key=names.natural)
    else:
        files = series[_projection_series(folder, series, warnings)]
    paths = [folder / name for name in files]
    recording = recording_of_tiffs(paths, parameters, roots)
    recording.warnings += [*warnings, *_numbering_warnings(files)]
    _apply_tomcat_log(recording, paths[0].parent, roots)
    own, taken = names.words(_pattern(files[0])), set(files)
    for pattern, group in series.items():
        found = names.words(pattern) - own
        role = names.role_of(found)
        if role is None or role not in needed_roles(parameters) or group[0] in taken:
            continue
        images = tiff_stack([folder / name for name in group], roots)
        add_reference(recording, role, images, pattern, after=bool(found & names.AFTER))
    return recording


def recording_of_tiffs(paths: list[Path], parameters: SourceParameters, roots: Roots) -> Recording:
    axes = parameters.axes or STANDARD_AXES
    for path in filter(Path.is_symlink, paths):
        locate(path, roots)
    return Recording("TIFF", reordered(tiff_stack(paths, roots), paths[0].name, axes), axes)


def add_reference(recording: Recording, role: Role, images: Stack, name: str, after: bool) -> None:
    if images.shape[1:] != recording.projections.shape[1:]:
        raise mismatch(name, images.shape, recording.projections)
    position = recording.projections.shape[0] if after else 0
    recording.references[role].append(Reference(images, position))


def angle_files(listed: list[str]) -> list[str]:
    return [
        name
        for name in listed
        if name.lower().endswith(ANGLE_SUFFIXES) and names.words(name) & names.ANGLES
    ]


def companions(scan: Path) -> dict[str, set[str]]:
    """Neighbours named for a part of this scan and of no other, with the words that say which.

    Beside `rock_07.tif` these are `flat.tif` and `rock_07_dark.tif`, but not `rock_08_dark.tif`.
    """
    own = _tokens(scan.stem) - names.PROJECTIONS
    found = {}
    for name in list_folder(scan.parent):
        tokens = _tokens(Path(name).stem)
        extra = {token for token in tokens - own if own & tokens or not token.isdigit()}
        telling = {word for word in extra if names.role_of([word]) or word in names.ANGLES}
        neutral = names.BEFORE | names.AFTER | {"field", "fields", "deg", "rad"}
        if telling and not extra - telling - neutral and (own <= tokens or not own & tokens):
            found[name] = extra
    return found


def _tokens(stem: str) -> set[str]:
    return names.words(stem) | set(re.findall(r"[0-9]+", stem))


def _matches(name: str, pattern: str) -> bool:
    return pattern in (name, name.rpartition("/")[0]) or fnmatchcase(name, pattern)


def _pattern(name: str) -> str:
    """What the files of one series have in common: all but their last number."""
    folder, slash, file = name.rpartition("/")
    return folder + slash + re.sub(r"[0-9]+(?=[^0-9]*$)", "*", file)


def _series(folder: Path, roots: Roots, pattern: str | None) -> dict[str, list[str]]:
    """The TIFFs in a folder and its subfolders, grouped by name."""
    files = []
    for name in list_folder(folder):
        if name.lower().endswith(TIFF_SUFFIXES):
            files.append(name)
        elif (folder / name).is_dir() or (folder / name).is_symlink():
            try:
                inner = locate(folder / name, roots)
                files += [f"{name}/{each}" for each in tiffs_in(inner)] if inner.is_dir() else []
            except ScanError:
                found = names.words(name)
                if names.role_of(found) or (found & names.PROJECTIONS and not pattern):
                    raise
    series = defaultdict(list)
    for name in files:
        series[_pattern(name)].append(name)
    # Where a time stamp or the angle is in the name too, every number varies.
    if len(series) > max(8, len(files) / 2):
        series = defaultdict(list)
        for name in files:
            series[re.sub(r"-?[0-9]+(\.[0-9]+)?", "*", name)].append(name)
    return dict(series)


def _projection_series(folder: Path, series: dict[str, list[str]], warnings: list[str]) -> str:
    if not series:
        raise ScanError(
            f"{folder.name} is not a scan: it is a folder with no TIFF files. It holds "
            f"{names.listing(list_folder(folder)) or 'nothing'}. Give the scan's own file."
        )
    # Words in every name are the sample's, even `white`.
    common = set.intersection(*map(names.words, series))
    plain = [each for each in series if not names.role_of(names.words(each) - common)]
    if not plain:
        plain = [max(series, key=lambda each: len(series[each]))]
    largest = max(len(series[each]) for each in plain)
    likely = [each for each in plain if len(series[each]) * 10 > largest]
    likely = [each for each in likely if _named_projections(each, common)] or likely
    if len(likely) > 1:
        options = names.listing(f"{each} ({len(series[each])} files)" for each in likely)
        raise ScanError(
            f"{folder.name} holds several series of TIFFs: {options}. "
            "Set `projections` to the pattern that matches the projections."
        )
    if ignored := [each for each in plain if each != likely[0]]:
        warnings.append(
            f"Read {likely[0]} and not {names.listing(ignored)}; `projections` overrides that."
        )
    return likely[0]


def _named_projections(pattern: str, common: set[str]) -> bool:
    return bool((names.words(pattern.rpartition(".")[0]) - common) & names.PROJECTIONS)


def _numbering_warnings(files: list[str]) -> list[str]:
    if len(files) < 3 or len(set(map(_pattern, files))) > 1:
        return []
    steps = np.diff([float(re.findall(r"[0-9]+", name)[-1]) for name in files])
    if not len(gaps := np.flatnonzero(steps > 1.5 * np.median(steps))):
        return []
    return [
        f"The files' numbers skip in {len(gaps)} places, first after {files[gaps[0]]}. "
        "The angles must skip the missing projections too."
    ]


def _apply_tomcat_log(recording: Recording, folder: Path, roots: Roots) -> None:
    """TOMCAT numbers darks, flats, projections and flats as one series, and logs the counts."""
    logs = [name for name in list_folder(folder) if name.endswith(".log")]
    if len(logs) != 1:
        return
    try:
        with locate(folder / logs[0], roots).open(errors="replace") as file:
            text = file.read(1 << 16)
    except (ScanError, OSError):
        return
    pairs = re.findall(
        r"^([A-Za-z][A-Za-z -]{1,40})[^:\n]{0,40}: *(-?\d{1,7}(?:\.\d+)?)\s*$", text, re.M
    )
    log = {name.strip().lower(): float(number) for name, number in pairs}
    try:
        darks, flats, views = (
            int(log[f"number of {x}"]) for x in ("darks", "flats", "projections")
        )
    except KeyError:
        return
    after = recording.projections.shape[0] - darks - flats - views
    if after not in (0, flats) or min(darks, flats, views) < 0:
        raise ScanError(
            f"{logs[0]} lists {darks} darks, {flats} flats and {views} projections, but there are "
            f"{recording.projections.shape[0]} images. If they are still being copied, wait."
        )
    keys = np.repeat([DARK, FLAT, PROJECTION, FLAT], [darks, flats, views, after])
    recording.sort_frames(keys, logs[0])
    if step := log.get("angular step"):
        degrees = log.get("rot y min position", 0) + step * np.arange(views)
        if sweep := log.get("rot y max position", 0) - degrees[0]:
            # The logged step is rounded; the end points are not.
            exact = np.linspace(degrees[0], degrees[0] + sweep, views)
            degrees = exact if abs(sweep / max(1, views - 1) - step) < 1e-3 else degrees
        recording.angles = StoredAngles(degrees, logs[0], "degrees")
    recording.pixel_size_um = log.get("actual pixel size")
