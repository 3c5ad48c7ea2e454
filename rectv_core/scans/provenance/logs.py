"""Quantities that were logged during a scan, such as temperature or load, for each projection."""

import math
import posixpath
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np

from rectv_core.common.arrays import Floats, Indices
from rectv_core.common.errors import ScanError
from rectv_core.common.provenance import Timing
from rectv_core.scans import names
from rectv_core.scans.formats.hdf5 import datasets
from rectv_core.scans.formats.hdf5.exchange import frame_log
from rectv_core.scans.formats.hdf5.generic import Inventory
from rectv_core.scans.formats.hdf5.links import Node
from rectv_core.scans.provenance.description import plain_text
from rectv_core.scans.recording import PROJECTION, Recording

_MOST_LOGS = 100
_BOOKKEEPING = {"key", "keys", "id", "number", "time", "timestamp", "stamp", "epoch", "counter"}
_SECONDS = datasets.SECONDS | {"": 1.0, "min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0}
_EPOCH_LIKE = 1e9  # seconds: no scan lasts so long


@dataclass(frozen=True)
class Series:
    values: Floats  # for each of the file's projections; NaN where nothing was logged
    units: str
    source: str
    matched_by: Timing


def series_in(
    inventory: Inventory, recording: Recording, elapsed: Floats | None
) -> dict[str, Series]:
    """By their paths in the recording's group. `elapsed` is each projection's time by the speed."""
    root, places = inventory.root, _places(inventory.root, recording)
    lists = [path for path, shape in inventory.shapes.items() if _may_be_log(path, shape)]
    found: dict[str, Series] = {}
    for node in inventory.distinct(lists):
        with suppress(ScanError):  # a result does not fail for the sake of a log
            if len(found) < _MOST_LOGS and node.item.dtype.kind in "buif":
                series = _timed(root, node, recording, elapsed) or _framed(node, places)
                if series and np.isfinite(series.values).any():
                    found[posixpath.relpath(node.path, root.path)] = series
    return found


def joined(parts: list[dict[str, Series]], counts: list[int]) -> dict[str, Series]:
    """The logs of recordings that follow each other, and have `counts` projections."""

    def values(path: str) -> Floats:
        return np.concatenate(
            [
                part[path].values if path in part else np.full(count, np.nan)
                for part, count in zip(parts, counts, strict=True)
            ]
        )

    first = {path: series for part in reversed(parts) for path, series in part.items()}
    return {path: replace(series, values=values(path)) for path, series in first.items()}


def short_name(path: str) -> str:
    """`temperature`, for that dataset and for `temperature/value` alike."""
    group, name = posixpath.split(path)
    return posixpath.basename(group) if name in ("value", "data") and group else name


def _may_be_log(path: str, shape: tuple[int, ...]) -> bool:
    name = short_name(path)
    is_list = math.prod(shape) == max(shape, default=0) > 1
    return is_list and not names.is_angle(name) and not names.words(name) & _BOOKKEEPING


def _places(root: Node, recording: Recording) -> dict[int, Indices]:
    """Where the projections are in a list of one value a frame, by the length of that list."""
    views = np.arange(recording.stored)
    references = [each for role in recording.references.values() for each in role]
    before = sum(each.images.shape[0] * (each.position <= views) for each in references)
    places = {len(views) + sum(each.images.shape[0] for each in references): views + before}
    for marks in (frame_log(root) == "/exchange/data", recording.keys == PROJECTION):
        if np.sum(marks) == len(views):
            places[np.size(marks)] = np.flatnonzero(marks)
    return places | {len(views): views}


def _framed(node: Node, places: dict[int, Indices]) -> Series | None:
    if (place := places.get(math.prod(node.item.shape))) is None:
        return None
    return _series(node, datasets.numbers_in(node)[place], "frames")


def _timed(root: Node, node: Node, recording: Recording, elapsed: Floats | None) -> Series | None:
    """An NXlog, which has times of its own."""
    path = posixpath.join(posixpath.dirname(posixpath.relpath(node.path, root.path)), "time")
    if posixpath.basename(node.path) != "value" or (clock := root.peek(path)) is None:
        return None
    times, values = datasets.quantities_at(root, path, _SECONDS), datasets.numbers_in(node)
    stamps = elapsed if recording.seconds is None else recording.seconds
    if times is None or stamps is None or len(times) != len(values):
        return None
    if recording.seconds is None and len(values) == recording.stored:
        return None  # one for each projection, which is surer than the start time
    with suppress(ValueError):
        times = times * float(clock.label("scaling_factor") or 1)
    begun = _moment(datasets.text_at(root, "start_time"))
    ours = _origin(stamps, _moment(recording.clock_start), begun)
    theirs = _origin(times, _moment(clock.label("start")), begun)
    shift = 0 if ours is None or theirs is None else ours - theirs
    order = np.argsort(times)
    during = np.interp(stamps + shift, times[order], values[order], np.nan, np.nan)
    return _series(node, during, "start time" if recording.seconds is None else "time stamps")


def _origin(seconds: Floats, start: float | None, begun: float | None) -> float | None:
    """The moment from which some times count: 1970, their own `start`, or else the scan's."""
    return 0 if seconds[0] > _EPOCH_LIKE else start or begun


def _moment(text: str) -> float | None:
    with suppress(ValueError, OverflowError, OSError):
        return datetime.fromisoformat(text).timestamp()
    return None


def _series(node: Node, values: Floats, matched_by: Timing) -> Series:
    units = plain_text(node.label("units") or node.label("unit"))
    return Series(values, units, plain_text(node.path), matched_by)
