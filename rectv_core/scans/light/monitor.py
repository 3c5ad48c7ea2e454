"""Dividing by a beam monitor, such as an ion chamber or the ring current."""

from dataclasses import replace

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.errors import ParameterError
from rectv_core.scans.light.levels import dark_level, finite
from rectv_core.scans.recording import Recording
from rectv_core.scans.stacks import middle_rows

_VIEWS = 24
_STEADY = 0.01  # a monitor that varies less can neither be checked nor do harm
_NO_BEAM = 0.02  # of the usual reading


def apply_monitor(recording: Recording, wanted: bool | None) -> None:
    """Set `recording.beam` and the flats' scales, if the projections bear the monitor out."""
    if wanted is False:
        return
    stored = np.zeros(1) if recording.monitor is None else recording.monitor[recording.used]
    if (sound := _sound(stored)).mean() < 0.5:
        if wanted:
            raise ParameterError("monitor", "the scan has none with a reading for each projection.")
        recording.settled["monitor"] = False
        return
    read = np.flatnonzero(sound)
    readings = np.interp(np.arange(len(stored)), read, stored[read])
    recording.settled["monitor"] = wanted or _is_borne_out(recording, readings, read)
    if not recording.settled["monitor"]:
        recording.warnings.append(
            "The projections do not follow the beam monitor, so they were not divided by it. "
            "`monitor` overrides that."
        )
        return
    usual = float(np.median(readings))
    recording.beam = readings / usual
    for number, flats in enumerate(recording.references["flats"]):
        nearest = min(int(np.searchsorted(recording.used, flats.position)), len(readings) - 1)
        # Flats may have no reading of their own, or a mere placeholder.
        own = flats.monitor if 0.1 * usual < flats.monitor < 10 * usual else readings[nearest]
        recording.references["flats"][number] = replace(flats, scale=usual / float(own))


def _sound(readings: Floats) -> Array:
    """Marks those that were not lost, nor taken while the beam was."""
    readings = finite(readings)
    return readings > max(_NO_BEAM * float(np.median(readings)), 0)


def _is_borne_out(recording: Recording, readings: Floats, read: Indices) -> bool:
    ranks = np.linspace(0, len(read) - 1, _VIEWS).astype(int)
    views, stack = np.unique(read[np.argsort(readings[read])[ranks]]), recording.projections
    if np.std(beam := np.log(readings[views])) < _STEADY:
        return True
    counts = finite(stack.read(views, middle_rows(stack))) - dark_level(recording)
    light = np.log(np.maximum(counts.mean(axis=1), 1e-3 * np.abs(counts).mean() + 1e-30))
    slope, level = np.polyfit(beam, light := light.mean(axis=1), 1)
    # The sample's own shadow varies too, and may hide a slight change of the beam.
    doubt = 3 * np.std(light - slope * beam - level) / np.std(beam) / np.sqrt(len(views))
    return bool(0.5 < slope < 2 or abs(slope - 1) < doubt)
