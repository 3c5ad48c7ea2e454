"""Making a checked scan of what a reader found, or of arrays."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.errors import ParameterError, ScanError
from rectv_core.parameters.source import SourceParameters
from rectv_core.scans.angles.settling import settle_angles
from rectv_core.scans.recording import Recording, Role, StoredAngles
from rectv_core.scans.scan import Reference, Scan
from rectv_core.scans.stacks import STANDARD_AXES, Sliceable, images_like, select, stack_of, uniform
from rectv_core.scans.values import settle_values


def assemble(recording: Recording, parameters: SourceParameters) -> Scan:
    if (count := recording.projections.shape[0]) < 2:
        raise ScanError(
            f"The scan has {count} projections, too few to reconstruct. Give a stack of "
            "projections or, if each is a file of its own, their folder. If the image is a "
            'sinogram, set `axes` to "y:theta:x".'
        )
    used, angles, times = settle_angles(recording, parameters)
    recording.used = used
    # The others may be unreadable.
    recording = replace(recording, projections=select(recording.projections, used))
    values = settle_values(recording, parameters)

    def references(role: Role) -> tuple[Reference, ...]:
        return tuple(
            Reference(each.images, int(np.searchsorted(used, each.position)))
            for each in recording.references[role]
        )

    found = {
        "pixel_size_um": recording.pixel_size_um,
        "half_turn_seconds": recording.half_turn_seconds or _clocked(recording, used, times),
    }
    scales = {
        name: float(f"{value:.9g}")
        for name, value in found.items()
        if value and 1e-9 <= value <= 1e9 and getattr(parameters, name) is None
    }
    return Scan(
        projections=recording.projections,
        angles=angles,
        times=times,
        values=values,
        flats=references("flats"),
        darks=references("darks"),
        pixel_size_um=scales.get("pixel_size_um", parameters.pixel_size_um),
        half_turn_seconds=scales.get("half_turn_seconds", parameters.half_turn_seconds),
        format=recording.format,
        warnings=tuple(recording.warnings),
        settled=recording.settled | scales,
    )


def recording_of_array(
    projections: Sliceable, name: str, parameters: SourceParameters
) -> Recording:
    axes = parameters.axes or STANDARD_AXES
    return Recording("arrays", stack_of(projections, name, axes), axes)


def add_arrays(
    recording: Recording, degrees: ArrayLike | None, references: dict[Role, ArrayLike | None]
) -> None:
    if degrees is not None:
        numbers = as_numbers(degrees, "degrees").astype(float).ravel()
        recording.angles = StoredAngles(numbers, "`degrees`", "degrees")
    for role, given in references.items():
        if given is None:
            continue
        array = as_numbers(given, role)
        if array.ndim == 0:
            images = uniform(float(array), recording.projections)
        else:
            images = images_like(array, f"`{role}`", recording.projections, recording.axes)
        recording.references[role] = [Reference(images)]


def as_numbers(given: ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise ParameterError(name, "must be a rectangular array of numbers") from error
    if array.dtype.kind not in "uif":
        raise ParameterError(name, f"must hold real numbers, not {array.dtype}")
    return array


def _clocked(recording: Recording, used: Indices, times: Floats) -> float | None:
    """The length of a half-turn by the projections' time stamps."""
    if recording.seconds is None:
        return None
    first, last = recording.seconds[used[[0, -1]]]
    return float((last - first) / (times[-1] - times[0]))
