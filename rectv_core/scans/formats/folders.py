"""Folders of TIFF files."""

import os
import re
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from rectv_core.common.errors import ParameterError, ScanError
from rectv_core.parameters.source import SourceParameters
from rectv_core.scans import names
from rectv_core.scans.formats.logs import apply_logs
from rectv_core.scans.formats.tiff import compressed_chunks, tiff_stack
from rectv_core.scans.recording import Recording, Role, needed_roles
from rectv_core.scans.roots import Roots, locate
from rectv_core.scans.scan import Reference
from rectv_core.scans.stacks import STANDARD_AXES, grain_of, pages_like, reordered

TIFF_SUFFIXES = (".tif", ".tiff")


def list_folder(folder: Path) -> list[str]:
    """The names in a located folder in natural order, less hidden ones such as macOS's `._*`."""
    try:
        found = os.listdir(folder)  # noqa: PTH208  (thousands of names, wanted as text)
    except OSError as error:
        raise ScanError(f"{folder} is unreadable: {error.strerror}. Grant access.") from error
    return sorted((name for name in found if not name.startswith(".")), key=names.natural)


def tiffs_in(folder: Path) -> list[str]:
    return [name for name in list_folder(folder) if name.lower().endswith(TIFF_SUFFIXES)]


def tiffs_under(folder: Path, roots: Roots) -> list[str]:
    """The TIFFs in a located folder and in its subfolders, relative to it."""
    files = []
    for name in list_folder(folder):
        if name.lower().endswith(TIFF_SUFFIXES):
            files.append(name)
        elif (folder / name).is_symlink() or (folder / name).is_dir():
            try:
                inner = locate(folder / name, roots)
                files += [f"{name}/{each}" for each in tiffs_in(inner)] if inner.is_dir() else []
            except ScanError:
                found = names.words(name)
                if names.role_of(found) or found & names.PROJECTIONS:
                    raise
    return files


def read_folder(folder: Path, parameters: SourceParameters, roots: Roots) -> Recording:
    series = _series(tiffs_under(folder, roots))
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
    beside = locate(paths[0].parent, roots)
    apply_logs(recording, [beside / name for name in list_folder(beside)], roots)
    for (role, position, name), group in _references(series, files, recording).items():
        if role in needed_roles(parameters):
            pages = tiff_stack([folder / each for each in group], roots)
            images = pages_like(pages, name, recording.projections, recording.axes)
            recording.add(role, Reference(images, position), name)
    return recording


def _references(
    series: dict[str, list[str]], projections: list[str], recording: Recording
) -> dict[tuple[Role, int, str], list[str]]:
    """The files of each set of flats or darks, by its role, position and pattern."""
    own, taken = names.words(_pattern(projections[0])), set(projections)
    sets = defaultdict(list)
    for pattern, group in series.items():
        found = names.words(pattern) - own
        if (role := names.role_of(found)) and group[0] not in taken:
            usual = role, recording.end(found & names.AFTER)
            for name in group:
                sets[*(names.als_reference(name) or usual), pattern].append(name)
    return sets


def recording_of_tiffs(paths: list[Path], parameters: SourceParameters, roots: Roots) -> Recording:
    axes = parameters.axes or STANDARD_AXES
    for path in filter(os.path.islink, paths):
        locate(path, roots)  # so that a bad link is refused now, not hours into the job
    projections = reordered(tiff_stack(paths, roots), paths[0].name, axes)
    grain = grain_of(compressed_chunks(locate(paths[0], roots)), axes)
    return Recording("TIFF", projections, axes, grain)


def _matches(name: str, pattern: str) -> bool:
    return pattern in (name, name.rpartition("/")[0]) or fnmatchcase(name, pattern)


def _pattern(name: str) -> str:
    """What the files of one series have in common: all but their last number."""
    folder, slash, file = name.rpartition("/")
    return folder + slash + re.sub(r"[0-9]+(?=[^0-9]*$)", "*", file)


def _series(files: list[str]) -> dict[str, list[str]]:
    """Files grouped by name."""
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
    # Words in every name are the sample's, even `white`.
    common = set.intersection(*map(names.words, series))
    plain = [each for each in series if not names.role_of(names.words(each) - common)]
    longest = max(series, key=lambda each: len(series[each]))
    if max((len(series[each]) for each in plain), default=0) < min(3, len(series[longest])):
        plain.append(longest)  # the only other images are a snapshot or two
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
        f"The files' numbers skip in {names.counted(len(gaps), 'place')}, first after "
        f"{files[gaps[0]]}. The angles must skip the missing projections too."
    ]
