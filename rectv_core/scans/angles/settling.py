"""Settling the angle and the time of each projection, and which projections count."""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.ndimage import median_filter

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.errors import ParameterError, ScanError, Serious
from rectv_core.common.rotation import usual_step
from rectv_core.parameters.source import MAX_IMAGES, SourceParameters
from rectv_core.scans.angles.acquisition import Acquisition
from rectv_core.scans.angles.rotation import Rotation, count_return_views, find_glitches, unwrap
from rectv_core.scans.angles.sides import settle_sides
from rectv_core.scans.angles.units import detect_unit
from rectv_core.scans.names import counted
from rectv_core.scans.recording import Recording, StoredAngles
from rectv_core.scans.stacks import runs, sample, scaled, select, shuffled

_REMEDY = 'Set `angles`, such as {"per_half_turn": 300} or {"file": "angles.txt"}.'
_LEAST_DEGREES = 10
_NAMED_TO = 0.11  # degrees, since a file's name may have just one decimal


def settle_angles(
    recording: Recording, parameters: SourceParameters
) -> tuple[Indices, Floats, Floats]:
    """The projections to use, their unwrapped angles in radians, and their times."""
    degrees = _degrees(recording, parameters)
    _order_as_listed(recording, degrees)
    wanted = _wanted(recording, parameters)
    known = np.isfinite(degrees)
    _leave_out(recording, wanted, ~known, "with no finite angle")
    _require_two(wanted)
    if len(path := np.flatnonzero(known)) > 2:
        known[path[find_glitches(degrees[path])]] = False
        _leave_out(recording, wanted, ~known, "at angles far from the adjacent ones")
    path = np.flatnonzero(known & ~_short_gaps(wanted, degrees))
    _require_two(wanted)
    if returns := count_return_views(degrees[path]):
        path, returned = path[:-returns], np.arange(len(wanted)) >= path[-returns]
        _leave_out(recording, wanted, returned, "at the end, where the angles jump back")
        _require_two(wanted)

    rotation = unwrap(degrees[path], partial(_sides, recording, path))
    recording.warnings += [
        *map(Serious, rotation.warnings),
        *_gap_warnings(rotation, recording.projections.shape[2]),
    ]
    used = wanted[path]
    # Rounding gives the same bits whether the angles were stored wrapped, in radians or not.
    return path[used], np.radians(np.round(rotation.degrees[used], 9)), rotation.times[used]


def _sides(
    recording: Recording, path: Indices, degrees: Floats, readings: Floats
) -> tuple[Floats, bool]:
    """The beam's own pattern is taken out first, since it does not turn with the sample."""
    stack = select(recording.projections, path)
    beams = [sample(each.images, 3).mean(axis=(0, 1)) for each in recording.references["flats"][:2]]
    if beams := [each for each in beams if np.isfinite(each).all() and each.max() > 0]:
        beam = max(beams, key=np.mean)
        stack = scaled(stack, 1 / np.maximum(beam, 0.2 * np.quantile(beam, 0.9) or beam.max()))
    return settle_sides(stack, degrees, readings)


def _short_gaps(wanted: Array, degrees: Floats) -> Array:
    """Views left out whose angles, which may be wrong, are not needed to follow the stage."""
    step = usual_step(np.diff(degrees[wanted]))
    gaps = np.zeros(len(wanted), bool)
    for run in runs(wanted)[1:]:  # views at the start still set the time
        gaps[run] = not wanted[run.start] and (run.stop - run.start) * step < 90
    return gaps


def _degrees(recording: Recording, parameters: SourceParameters) -> Floats:
    given = parameters.angles
    if given and given.per_half_turn:
        return _evenly_spaced(recording, given.per_half_turn)
    if given and given.degrees:
        listed = StoredAngles(np.array(given.degrees), "`angles.degrees`")
        return _turning(_for_projections(listed, recording, None), listed.source)
    if (stored := recording.angles) is None:
        raise ScanError(
            f"The scan has no angles for its {recording.projections.shape[0]} projections. Set "
            '`angles` to {"per_half_turn": N}, with N projections to each 180°, or to a list: '
            '{"file": "angles.txt"}, {"dataset": "/path"} or {"degrees": [...]}.'
        )
    numbers = _for_projections(stored, recording, given.entries if given else None)
    finite = _turning(numbers, stored.source)[np.isfinite(numbers)]
    unit = parameters.angle_unit or stored.unit
    if unit is None:
        unit = recording.settled["angle_unit"] = detect_unit(
            numbers, recording.projections, stored.source, recording.warnings
        )
    elif parameters.angle_unit is None:
        _check_label(stored, finite, recording.warnings)
    return numbers if unit == "degrees" else np.degrees(numbers)


def _evenly_spaced(recording: Recording, per_half_turn: float) -> Floats:
    """Counting on, unless a series of half-turns plainly starts again with each."""
    views = np.arange(recording.stored)
    onward, starts = 180 * views / per_half_turn, np.array([0, *recording.restarts])
    lengths = np.diff(starts, append=len(views))
    if len(starts) < 2 or np.abs(lengths - per_half_turn).max() > 1:
        return onward
    again = onward - onward[starts].repeat(lengths)
    turning = again + 180 * np.arange(len(starts)).repeat(lengths)
    with suppress(ScanError):
        seen, sure = _sides(recording, views, again, np.array([again, turning]))
        if sure and np.array_equal(seen, again):
            recording.warnings.append(
                "The projections show that the stage went back for each tomogram, so the angles "
                "start again with each. `angles.degrees` overrides that."
            )
            return again
    return onward


def _order_as_listed(recording: Recording, degrees: Floats) -> None:
    """Files whose names hold only their angles were taken in the order of a list of the same."""
    if recording.sorted_by is None or len(recording.sorted_by.numbers) != len(degrees):
        return
    both = np.array([recording.sorted_by.numbers, degrees])
    wrapped = np.ptp(both[0]) < 360
    for named, listed in [both, (both + _NAMED_TO) % 360][: 1 + wrapped]:
        files = np.argsort(named, kind="stable")[np.argsort(np.argsort(listed, kind="stable"))]
        if np.all(np.abs(named[files] - listed) < _NAMED_TO):
            recording.projections = shuffled(recording.projections, files)
            return


def _turning(numbers: Floats, source: str) -> Floats:
    finite = numbers[np.isfinite(numbers)]
    if len(finite) < 2 or np.ptp(finite) < 1e-3:
        raise ScanError(f"The angles are missing: those in {source} never change. {_REMEDY}")
    if np.abs(finite).max() > 1e9:
        raise ScanError(f"{source} holds {np.abs(finite).max():g}, which is no angle. {_REMEDY}")
    return numbers


def _check_label(stored: StoredAngles, numbers: Floats, warnings: list[str]) -> None:
    span = np.ptp(numbers)
    if stored.unit == "degrees" and span < _LEAST_DEGREES:
        raise ScanError(
            f"The angles in {stored.source} are labelled degrees, but cover only {span:.3g}. "
            "Set `angle_unit` to radians or degrees to say which they are."
        )
    if stored.unit == "radians" and span > 170 and usual_step(np.abs(np.diff(numbers))) > 0.2:
        warnings.append(
            Serious(
                f"The angles in {stored.source} are labelled radians, but look like degrees. "
                "If they are, set `angle_unit`."
            )
        )


def _for_projections(
    stored: StoredAngles, recording: Recording, entries: tuple[int, int] | None
) -> Floats:
    numbers = stored.numbers
    count, *sides = recording.projections.shape
    if entries:
        if entries[1] > len(numbers) or entries[1] - entries[0] != count:
            raise ParameterError(
                "angles.entries",
                f"must be [start, stop) of {count} of the {len(numbers)} angles in "
                f"{stored.source}, one for each projection",
            )
        return numbers[slice(*entries)]
    if (fitting := recording.of_projections(numbers)) is not None:
        return fitting
    lengths = np.diff([0, *recording.restarts, count])
    if not np.ptp(lengths) and len(lengths) * len(numbers) <= MAX_IMAGES:
        fitting = recording.of_projections(np.tile(numbers, len(lengths)))
    if fitting is not None:
        return fitting  # one list for every tomogram of a series
    if len(numbers) in sides:
        remedy = "If the projections lie along another axis, set `axes`; else set `angles`."
    elif len(numbers) > count:
        remedy = (
            "Set `angles.entries` to the [start, stop) of those that belong to the projections"
            f"{_suggested_entries(numbers, count)}, or give other `angles`."
        )
    elif stored.empty_line:
        remedy = (
            f"Its line {stored.empty_line} is empty. If an angle is missing there, write it, or "
            f"`nan` to leave its projection out. Otherwise: {_REMEDY}"
        )
    else:
        remedy = f"If the scan is still being written, wait. Otherwise: {_REMEDY}"
        if len(numbers) > 1 and count % len(numbers) == 0:
            remedy += (
                f" If each was taken {count // len(numbers)} times, in a row or in as many "
                "tomograms, list them as often."
            )
    raise ScanError(
        f"There are {len(numbers)} angles in {stored.source} for {count} projections. {remedy}"
    )


def _suggested_entries(numbers: Floats, count: int) -> str:
    """A hint, if the stage stood still for just the surplus entries, as for flats and darks."""
    steps = np.abs(np.diff(np.nan_to_num(numbers)))
    moving = np.flatnonzero(steps > usual_step(steps) / 2)
    if len(moving) and moving[-1] + 2 - moving[0] == count:
        return f" (the stage moves over [{moving[0]}, {moving[-1] + 2}])"
    return ""


def _wanted(recording: Recording, parameters: SourceParameters) -> Array:
    count = recording.projections.shape[0]
    wanted = np.ones(count, bool)
    for start, stop in parameters.exclude:
        if stop > count:
            raise ParameterError("exclude", f"the projections are numbered 0 to {count - 1}")
        wanted[start:stop] = False
    if wanted.sum() < 2:
        raise ParameterError("exclude", "must leave at least two projections")
    if recording.unwritten is not None:
        _leave_out(recording, wanted, recording.unwritten, "that the detector never wrote")
    return wanted


def _leave_out(recording: Recording, wanted: Array, unusable: Array, reason: str) -> None:
    if len(lost := np.flatnonzero(wanted & unusable)):
        recording.warnings.append(
            f"Left out {counted(len(lost), 'projection')} {reason}, starting with number {lost[0]}."
        )
        wanted[lost] = False


def _require_two(wanted: Array) -> None:
    if wanted.sum() < 2:
        raise ScanError("Fewer than two projections are usable. Check that the scan was completed.")


def _gap_warnings(rotation: Rotation, columns: int) -> list[str]:
    """Of dropped views. A pause is how the scan was meant to be taken."""
    taken = Acquisition(np.radians(rotation.degrees), rotation.times, columns)
    if taken.is_sparse or len(moves := taken.poses[1:] - 1) < 2:
        return []
    steps = np.diff(taken.readings)[moves]
    usual = np.maximum(median_filter(steps, 15, mode="mirror"), taken.step)  # it may change speed
    if not len(gaps := np.flatnonzero(steps > 2.5 * usual)):
        return []
    widest = gaps[np.argmax(steps[gaps])]
    return [
        f"Projections are missing in {counted(len(gaps), 'place')}; the widest gap is "
        f"{180 * steps[widest]:.3g}°, at {rotation.times[moves[widest]]:.2f} half-turns."
    ]
