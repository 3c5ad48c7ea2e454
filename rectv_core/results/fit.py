"""The evidence that a result carries of how well it agrees with its scan: `/entry/fit`."""

import h5py
import numpy as np
from pydantic import BaseModel

from rectv_core.results.motion import AXES

FIT = "entry/fit"


class Prediction(BaseModel, frozen=True):
    """How well views that were left out of a fit are predicted, on an excerpt of the job.

    An error is the RMS of the prediction less the view, over that of the noise. So 1 is perfect.
    """

    rows: tuple[int, int]  # [start, stop) of the excerpt's unbinned detector rows
    half_turn: list[int]  # those in which views were left out
    error: list[float]  # for each of them, with the job's method and weights
    fbp_error: list[float]  # and with FBP


class Fit(BaseModel, frozen=True):
    """How well a result, projected again, matches the views that were measured."""

    half_turn: list[int]  # those that have views
    misfit: list[float]  # for each of them, the RMS of the residual over that of the noise
    prediction: Prediction | None = None
    summary: str  # both, in plain words


class ResidualSinogram(BaseModel, frozen=True):
    """Some views and columns of one slice's residual, in units of the noise's RMS."""

    row: float  # unbinned
    half_turn: list[float]  # the time of each view
    column: list[float]  # unbinned
    values: list[list[float]]  # (view, column); 0 where a ray was not measured


def write_fit(file: h5py.File, fit: Fit, residual: ResidualSinogram | None) -> None:
    """Add the evidence to a new result, as groups that a NeXus viewer can plot."""
    group = _curves(file, FIT, fit.half_turn, misfit=fit.misfit)
    group["misfit"].attrs["long_name"] = "RMS of the residual over that of the noise"
    group.attrs["summary"] = fit.summary
    if left_out := fit.prediction:
        errors = {"error": left_out.error, "fbp_error": left_out.fbp_error}
        curves = _curves(group, "prediction", left_out.half_turn, **errors)
        curves.attrs.update(auxiliary_signals=["fbp_error"], rows=left_out.rows)
    if residual:
        picture = group.create_group("residual")
        picture.attrs.update(NX_class="NXdata", signal="sinogram", axes=["half_turn", "column"])
        picture.attrs.update(half_turn_indices=0, column_indices=1, row=residual.row)
        picture["sinogram"] = np.array(residual.values, np.float32)
        picture["sinogram"].attrs["long_name"] = "residual over the RMS of the noise"
        picture["half_turn"], picture["column"] = residual.half_turn, residual.column
        picture["half_turn"].attrs["long_name"] = AXES["half_turn"]
        picture["column"].attrs["long_name"] = "unbinned detector column"


def read_fit(file: h5py.File) -> Fit | None:
    """The evidence in a result, or None if it has none, as a sweep or an older result."""
    if (group := file.get(FIT)) is None:
        return None
    prediction = None
    if curves := group.get("prediction"):
        lists = {name: values[()].tolist() for name, values in curves.items()}
        prediction = Prediction(rows=curves.attrs["rows"].tolist(), **lists)
    lists = {name: group[name][()].tolist() for name in ("half_turn", "misfit")}
    return Fit(**lists, prediction=prediction, summary=group.attrs["summary"])


def _curves(
    parent: h5py.Group, name: str, half_turn: list[int], **curves: list[float]
) -> h5py.Group:
    """A new NXdata group of values for each half-turn. The first of `curves` is its signal."""
    group = parent.create_group(name)
    group.attrs.update(
        NX_class="NXdata", signal=next(iter(curves)), axes=["half_turn"], half_turn_indices=0
    )
    group["half_turn"] = np.array(half_turn, int)
    group["half_turn"].attrs["long_name"] = "number of the half-turn, from 0"
    group.update({name: np.array(values, float) for name, values in curves.items()})
    return group
