"""The text files in which beamlines describe a folder of images."""

import re
from pathlib import Path

import numpy as np

from rectv_core.common.errors import ScanError
from rectv_core.scans.recording import DARK, FLAT, INVALID, PROJECTION, Recording, StoredAngles
from rectv_core.scans.roots import Roots, locate

_NUMBER = r"(-?\d{1,7}(?:\.\d+)?)"
_TOMCAT_LINE = rf"^([A-Za-z][A-Za-z -]{{1,40}})[^:\n]{{0,40}}:[ \t]*{_NUMBER}\s*$"
_ALS_LINE = rf"^-(\w+)[ \t]+{_NUMBER}\s*$"
_ESRF_LINE = rf"^(\w+)=[ \t]*{_NUMBER}\s*$"


def apply_logs(recording: Recording, paths: list[Path], roots: Roots) -> None:
    """Take what the one log of each kind among a folder's `paths` says."""
    for suffix, line, apply in (
        (".log", _TOMCAT_LINE, _tomcat),
        (".sct", _ALS_LINE, apply_als),
        (".info", _ESRF_LINE, _esrf),
    ):
        if len(logs := [path for path in paths if path.suffix == suffix]) == 1:
            apply(recording, _settings(logs[0], line, roots), logs[0].name)


def summed_darks(paths: list[Path], roots: Roots) -> float:
    """How many darks ESRF added up."""
    logs = (_settings(path, _ESRF_LINE, roots) for path in paths if path.suffix == ".info")
    return next((log["dark_n"] for log in logs if log.get("dark_n", 0) >= 1), 1)


def apply_als(recording: Recording, settings: dict[str, float], source: str) -> None:
    """The last of ALS's projections closes the range, and its pixel size is in mm."""
    count, sweep = settings.get("nangles", 0), settings.get("arange")
    if sweep and 1 < count < 1e7:
        recording.angles = StoredAngles(np.linspace(0, sweep, int(count)), source, "degrees")
    recording.pixel_size_um = 1e3 * settings.get("pxsize", 0)


def _settings(path: Path, line: str, roots: Roots) -> dict[str, float]:
    try:
        with locate(path, roots).open(errors="replace") as file:
            pairs = re.findall(line, file.read(1 << 16), re.MULTILINE)
    except (ScanError, OSError):
        return {}
    return {name.strip().lower(): float(number) for name, number in pairs}


def _esrf(recording: Recording, log: dict[str, float], source: str) -> None:
    """A few views to check for drift follow the projections, under the next numbers."""
    views, sweep = int(log.get("tomo_n", 0)), log.get("scanrange")
    if sweep and 1 < views < 1e7:
        if 0 < (extra := recording.stored - views) < 10:
            recording.sort_frames(np.repeat([PROJECTION, INVALID], [views, extra]), source)
        recording.angles = StoredAngles(sweep * np.arange(views) / views, source, "degrees")
    recording.pixel_size_um = log.get("pixelsize")


def _tomcat(recording: Recording, log: dict[str, float], source: str) -> None:
    """TOMCAT numbers darks, flats, projections and flats as one series, and logs the counts."""
    counts = [log.get(f"number of {kind}", -1) for kind in ("darks", "flats", "projections")]
    if min(counts) < 0:
        return
    darks, flats, views = map(int, counts)
    images = recording.projections.shape[0]
    if (after := images - darks - flats - views) in (0, flats):
        keys = np.repeat([DARK, FLAT, PROJECTION, FLAT], [darks, flats, views, after])
        recording.sort_frames(keys, source)
    elif images != views:  # else the flats and darks have been given names of their own
        raise ScanError(
            f"{source} lists {darks} darks, {flats} flats and {views} projections, but there are "
            f"{images} images. If they are still being copied, wait."
        )
    if step := log.get("angular step"):
        start = log.get("rot y min position", 0)
        # The logged step is rounded; the end points are not.
        exact = (log.get("rot y max position", 0) - start) / max(1, views - 1)
        step = exact if abs(exact - step) < 1e-3 else step
        recording.angles = StoredAngles(start + step * np.arange(views), source, "degrees")
    recording.pixel_size_um = log.get("actual pixel size")
