"""A box of a result as a result file of its own, made as it is sent."""

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

import h5py
import numpy as np

from rectv_core.common.arrays import Array
from rectv_core.results.boxes import Box
from rectv_core.results.exports.packing import Packing
from rectv_core.results.exports.sparse import Hole, SparseFile
from rectv_core.results.motion import GROUP
from rectv_core.results.source import VOLUME, Source, open_result
from rectv_core.results.velocity import Velocity, find_velocity


def result_file(source: Source, packing: Packing) -> Iterator[bytes]:
    sparse = SparseFile()
    with open_result(source.path) as old, h5py.File(sparse, "w") as new:
        _copy_description(old, new, source)
        _copy_axes(old["entry/data"], new, source.box)
        images = map(packing.pack, source.slices())
        holes = [_hole(old[VOLUME], new, source.shape, packing.dtype, images)]
        for name in Packing(8).attributes:  # the source may have been packed otherwise
            new[VOLUME].attrs.pop(name, None)
        new[VOLUME].attrs.update(packing.attributes)
        if "entry/logs" in old:
            _copy_logs(old["entry/logs"], new, source.box)
        if velocity := find_velocity(source):
            holes += _lay_out_motion(old, new, velocity)
    return sparse.filled(holes)


def velocity_file(velocity: Velocity) -> Iterator[bytes]:
    """The same without the volume. It is no result, so it has no `rectv_format`."""
    sparse = SparseFile()
    with open_result(velocity.source.path) as old, h5py.File(sparse, "w") as new:
        _copy_description(old, new, velocity.source)
        del new.attrs["rectv_format"]
        new["entry"].attrs["default"] = "motion"
        holes = _lay_out_motion(old, new, velocity)
    return sparse.filled(holes)


def _copy_description(old: h5py.File, new: h5py.File, source: Source) -> None:
    """All that has no axis to crop."""
    new.attrs.update(old.attrs)
    entry = _like(old["entry"], new)
    for name in old["entry"].keys() - {"data", "motion", "logs"}:
        old["entry"].copy(name, entry)
    texts = {"box": json.dumps(source.provenance["box"])}
    if source.sweep:
        texts["sweep"] = source.sweep.model_dump_json()
    for name, text in texts.items():
        entry["process"].pop(name, None)
        entry["process"][name] = text


def _like(group: h5py.Group, new: h5py.File) -> h5py.Group:
    made = new.create_group(group.name)
    made.attrs.update(group.attrs)
    return made


def _copy_axes(data: h5py.Group, new: h5py.File, box: Box) -> None:
    """An NXdata group, with the coordinates of the box."""
    made = _like(data, new)
    for name, axis in data.items():
        if (dimension := data.attrs.get(f"{name}_indices")) is not None:
            made.create_dataset(name, data=axis[box.slices[dimension]]).attrs.update(axis.attrs)


def _copy_logs(logs: h5py.Group, new: h5py.File, box: Box) -> None:
    _like(logs, new)
    for log in logs.values():
        _copy_axes(log, new, box)
        value = log["value"]
        new.create_dataset(value.name, data=value[box.slices[0]]).attrs.update(value.attrs)


def _lay_out_motion(old: h5py.File, new: h5py.File, velocity: Velocity) -> list[Hole]:
    def planes(name: str) -> Iterator[Array]:
        nodes = velocity.nodes
        with open_result(velocity.source.path) as file:
            dataset = file[name]
            for time, row in np.ndindex(nodes.shape[:2]):
                yield dataset[nodes.frames[time], nodes.z[row], *nodes.slices[2:]].astype("<f4")

    _copy_axes(old[GROUP], new, velocity.nodes)
    return [
        _hole(each, new, velocity.shape + each.shape[4:], np.dtype("<f4"), planes(each.name))
        for each in (old[GROUP]["velocity"], old[GROUP]["trust"])
    ]


def _hole(
    model: h5py.Dataset,
    new: h5py.File,
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    planes: Iterable[Array],
) -> Hole:
    """A dataset in one piece, which HDF5 gives its place and never writes."""
    traits = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    traits.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    traits.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    traits.set_obj_track_times(False)
    kind, space = h5py.h5t.py_create(dtype), h5py.h5s.create_simple(shape)
    dataset = h5py.Dataset(h5py.h5d.create(new.id, model.name.encode(), kind, space, traits))
    dataset.attrs.update(model.attrs)
    size = dtype.itemsize * math.prod(shape)
    return Hole(dataset.id.get_offset(), size, (plane.tobytes() for plane in planes))
