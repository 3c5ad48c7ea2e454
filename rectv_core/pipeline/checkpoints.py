"""Keeping a solver's state on disk, so that a long part resumes where it was and ends the same."""

import json
import time
from pathlib import Path

import h5py

from rectv_core.common.files import atomic_write
from rectv_core.devices.select import host
from rectv_core.devices.solver import Solver
from rectv_core.numerics.flow.field import Flow
from rectv_core.numerics.slab import Model
from rectv_core.numerics.stopping import History

# The fields of a `Model` that version 0.2 did not have.
_MODEL_FIELDS = "change_weight", "whitening", "debias", "usual_weight", "interval"
# The fields of a `Flow`, by the keys under which checkpoints store them.
_FLOW_FIELDS = {
    "nodes": "nodes",
    "trust": "trust",
    "lost": "lost_fraction",
    "clock": "view_time",
    "places": "view_phase",
}


class Checkpoint:
    """The file that holds one part's saved state.

    The iteration is deterministic, so it does no harm if two attempts at a part both write it.
    """

    def __init__(self, path: Path, every_seconds: float) -> None:
        self.path, self._every_seconds = path, every_seconds
        self._saved = time.monotonic()

    @property
    def due(self) -> bool:
        return time.monotonic() - self._saved >= self._every_seconds

    def save(self, solver: Solver, history: History) -> None:
        with atomic_write(self.path) as draft, h5py.File(draft, "w", locking=False) as file:
            file["objective"], file["strides"] = history.objective, history.update_norms
            file.attrs["offset"] = history.offset
            if flow := solver.model.flow:
                model = {name: getattr(solver.model, name) for name in _MODEL_FIELDS}
                file["weights"] = solver.model.tv_weight, solver.model.time_scale
                file.attrs["model"] = json.dumps(model)
                for key, name in _FLOW_FIELDS.items():
                    file[f"flow/{key}"] = flow.device.download(getattr(flow, name))
            for row in range(solver.rows):  # so that a GPU's state needs no room on the host
                for name, array in solver.read_row(row).items():
                    file[f"rows/{row}/{name}"] = array
        self._saved = time.monotonic()

    def model(self) -> Model | None:
        """The weights and the flow that a solver which follows the motion had reached."""
        try:
            file = h5py.File(self.path, locking=False)
        except OSError:
            return None
        with file:
            return _model_in(file)

    def restore(self, solver: Solver) -> History | None:
        """Put `solver` in the saved state, if there is one."""
        try:
            file = h5py.File(self.path, locking=False)
        except OSError:
            return None
        with file:
            if solver.model.flow:  # the file may have been replaced since `model` was read
                solver.remodel(_model_in(file))
            for row in range(solver.rows):
                solver.write_row(row, {name: a[...] for name, a in file[f"rows/{row}"].items()})
            curves = file["objective"][:].tolist(), file["strides"][:].tolist()
            return History(*curves, float(file.attrs.get("offset", 0)))


def _model_in(file: h5py.File) -> Model:
    flow = Flow(host(), **{name: file["flow"][key][...] for key, name in _FLOW_FIELDS.items()})
    tv_weight, time_scale = file["weights"][:].tolist()
    return Model(tv_weight, time_scale, flow, **json.loads(file.attrs.get("model", "{}")))
