"""Folders of TIFF, FITS or EDF files."""

import os
from collections import defaultdict
from fnmatch import fnmatchcase
from pathlib import Path

from rectv_core.common.errors import ParameterError, ScanError
from rectv_core.parameters.source import SourceParameters
from rectv_core.scans import names
from rectv_core.scans.formats import fits_edf, numbering
from rectv_core.scans.formats.logs import apply_logs, summed_darks
from rectv_core.scans.formats.tiff import compressed_chunks, tiff_stack
from rectv_core.scans.recording import Recording, Role, StoredAngles, needed_roles
from rectv_core.scans.roots import Roots, locate
from rectv_core.scans.scan import Reference, Stack
from rectv_core.scans.stacks import STANDARD_AXES, grain_of, pages_like, reordered, scaled

FRAME_SUFFIXES = (".tif", ".tiff", *fits_edf.SUFFIXES)
_SUMMED_DARKS = "darkend*.edf"  # ESRF's, which are added up and not averaged


def list_folder(folder: Path) -> list[str]:
    """The names in a located folder in natural order, less hidden ones such as macOS's `._*`."""
    try:
        found = os.listdir(folder)  # noqa: PTH208  (thousands of names, wanted as text)
    except OSError as error:
        raise ScanError(f"{folder} is unreadable: {error.strerror}. Grant access.") from error
    return sorted((name for name in found if not name.startswith(".")), key=names.natural)


def image_files(folder: Path) -> list[str]:
    return [name for name in list_folder(folder) if name.lower().endswith(FRAME_SUFFIXES)]


def image_files_under(folder: Path, roots: Roots) -> list[str]:
    """The images in a located folder and in its subfolders, relative to it."""
    files = []
    for name in list_folder(folder):
        if name.lower().endswith(FRAME_SUFFIXES):
            files.append(name)
        elif (folder / name).is_symlink() or (folder / name).is_dir():
            try:
                inner = locate(folder / name, roots)
                files += [f"{name}/{each}" for each in image_files(inner)] if inner.is_dir() else []
            except ScanError:
                found = names.words(name)
                if names.role_of(found) or found & names.PROJECTIONS:
                    raise
    return files


def read_folder(folder: Path, parameters: SourceParameters, roots: Roots) -> Recording:
    series = numbering.series_among(image_files_under(folder, roots))
    warnings: list[str] = []
    if pattern := parameters.projections:
        files = [name for group in series.values() for name in group if _matches(name, pattern)]
        if not files:
            there = names.listing(series) or "none"
            raise ParameterError("projections", f"no image matches {pattern}; there are {there}")
    else:
        files = series[_projection_series(folder, series, warnings)]
    files = numbering.in_order_taken(files)
    paths = [folder / name for name in files]
    recording = recording_of_files(paths, parameters, roots)
    advice = "The angles must skip the missing projections too."
    recording.warnings += [*warnings, *numbering.numbering_warnings(files, advice)]
    recording.restarts = numbering.restarts_among(files, recording.stored)
    recording.unlisted_angles = lambda: _unlisted_angles(files, paths, roots)
    recording.sorted_by = numbering.sorting_angles(files)
    beside = locate(paths[0].parent, roots)
    logs = [beside / name for name in list_folder(beside)]
    apply_logs(recording, logs, roots)
    for (role, position, name), group in _references(series, files, recording).items():
        if role in needed_roles(parameters):
            pages = stack_of_files([folder / each for each in group], roots)
            if name.lower().endswith(_SUMMED_DARKS):
                pages = scaled(pages, 1 / summed_darks(logs, roots))
            images = pages_like(pages, name, recording.projections, recording.axes)
            recording.add(role, Reference(images, position), name)
    return recording


def _references(
    series: dict[str, list[str]], projections: list[str], recording: Recording
) -> dict[tuple[Role, int, str], list[str]]:
    """The files of each set of flats or darks, by its role, position and pattern."""
    own, taken = names.words(numbering.pattern_of(projections[0])), set(projections)
    sets = defaultdict(list)
    for pattern, group in series.items():
        found = names.words(pattern) - own
        if (role := names.role_of(found)) and group[0] not in taken:
            usual = role, recording.end(found & names.AFTER)
            for name in group:
                sets[*(names.numbered_reference(name) or usual), pattern].append(name)
    if any(role == "darks" and not name.lower().endswith(_SUMMED_DARKS) for role, _, name in sets):
        return {
            key: group for key, group in sets.items() if not key[2].lower().endswith(_SUMMED_DARKS)
        }
    return sets


def _unlisted_angles(files: list[str], paths: list[Path], roots: Roots) -> StoredAngles | None:
    in_headers = fits_edf.format_of(paths[0]) and fits_edf.angles_in_headers(paths, roots)
    return in_headers or numbering.angles_in_names(files)


def stack_of_files(paths: list[Path], roots: Roots) -> Stack:
    return (fits_edf.stack_of_files if fits_edf.format_of(paths[0]) else tiff_stack)(paths, roots)


def recording_of_files(paths: list[Path], parameters: SourceParameters, roots: Roots) -> Recording:
    axes = parameters.axes or STANDARD_AXES
    for path in filter(os.path.islink, paths):
        locate(path, roots)  # so that a bad link is refused now, not hours into the job
    pages = stack_of_files(paths, roots)
    # Those libraries take far longer over a file than over its pixels, so each is read but once.
    format = fits_edf.format_of(paths[0])
    chunks = (1, *pages.shape[1:]) if format else compressed_chunks(locate(paths[0], roots))
    return Recording(
        format or "TIFF", reordered(pages, paths[0].name, axes), axes, grain_of(chunks, axes)
    )


def _matches(name: str, pattern: str) -> bool:
    return pattern in (name, name.rpartition("/")[0]) or fnmatchcase(name, pattern)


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
            f"{folder.name} holds several series of images: {options}. "
            "Set `projections` to the pattern that matches the projections."
        )
    if ignored := [each for each in plain if each != likely[0]]:
        warnings.append(
            f"Read {likely[0]} and not {names.listing(ignored)}; `projections` overrides that."
        )
    return likely[0]


def _named_projections(pattern: str, common: set[str]) -> bool:
    return bool((names.words(pattern.rpartition(".")[0]) - common) & names.PROJECTIONS)
