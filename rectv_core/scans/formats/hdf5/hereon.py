"""Hereon's beamlines P05 and P07 at DESY: a NeXus log of the scan, and a TIFF for each frame."""

import numpy as np

from rectv_core.parameters.source import SourceParameters
from rectv_core.scans.formats.hdf5 import datasets
from rectv_core.scans.formats.hdf5.links import Node
from rectv_core.scans.recording import DARK, PROJECTION, Recording, StoredAngles, needs_angles

FILES = "/entry/scan/data/image_file/value"

_KEYS = "/entry/scan/data/image_key/value"
_ANGLES = "/entry/scan/data/s_rot/value"
_SHIFTS = "/entry/scan/data/s_stage_x/value"
_STILL_MM = 1e-3


def read_hereon(root: Node, files: Node, parameters: SourceParameters) -> Recording:
    recording = datasets.frames_in(files, "Hereon", parameters)
    marks = datasets.named(root, parameters.image_key or _KEYS, "image_key")
    recording.sort_frames(keys := datasets.keys_in(marks), datasets.describe(marks))
    logged = keys[keys != DARK] == PROJECTION  # the motors are not logged during the darks
    if needs_angles(parameters) and (node := root.get(_ANGLES)):
        numbers = datasets.numbers_in(node)
        numbers = numbers[logged] if len(numbers) == len(logged) else numbers
        recording.angles = StoredAngles(numbers, datasets.describe(node), "degrees")
    shifts = datasets.quantities_at(root, _SHIFTS)
    if shifts is not None and len(shifts) == len(logged) and np.std(shifts[logged]) > _STILL_MM:
        recording.warnings.append(
            "The stage moved sideways between projections (s_stage_x). That is not undone, so the "
            "slices are blurred: align the projections first."
        )
    return recording
