"""Writing a result's provenance as NeXus fields and groups, and reading it back."""

import json
import math

import h5py
import numpy as np

from rectv_core.common.provenance import Log, Provenance

_TEXTS = ("scan", "scan_fingerprint", "reference", "reference_fingerprint", "job_id", "job_name")
_DESCRIPTIONS = {"sample": "NXsample", "experiment": "NXcollection"}


def write_provenance(entry: h5py.Group, provenance: Provenance) -> None:
    """Add the provenance to an `entry` that has its groups `data` and `process` already."""
    for name in _TEXTS:
        if (text := getattr(provenance, name)) is not None:
            entry["process"][name] = text
    if provenance.metadata:
        entry["process/metadata"] = json.dumps(provenance.metadata, ensure_ascii=False)
    if title := provenance.job_name or provenance.experiment.get("title"):
        entry["title"] = title
    for name, kind in _DESCRIPTIONS.items():
        if fields := getattr(provenance, name):
            _group(entry, name, kind).update(fields)
    if provenance.logs:
        logs = _group(entry, "logs", "NXcollection")
        for name, log in provenance.logs.items():
            _write_log(_group(logs, name, "NXdata"), log, entry["data"])


def read_provenance(entry: h5py.Group) -> Provenance:
    """The provenance in an `entry`. What the file lacks is left empty."""
    process = entry["process"]
    texts = {name: process[name].asstr()[()] for name in _TEXTS if name in process}
    descriptions = {
        name: {field: text.asstr()[()] for field, text in entry.get(name, {}).items()}
        for name in _DESCRIPTIONS
    }
    return Provenance(
        **texts,
        **descriptions,
        metadata=json.loads(process["metadata"][()]) if "metadata" in process else {},
        logs={name: _read_log(group["value"]) for name, group in entry.get("logs", {}).items()},
    )


def _group(parent: h5py.Group, name: str, kind: str) -> h5py.Group:
    group = parent.create_group(name)
    group.attrs["NX_class"] = kind
    return group


def _write_log(group: h5py.Group, log: Log, data: h5py.Group) -> None:
    """Fill an NXdata group, which a NeXus viewer plots against the times of the frames."""
    group["value"] = np.array(log.values, float)
    group["value"].attrs.update(source=log.source, matched_by=log.matched_by)
    if log.units:
        group["value"].attrs["units"] = log.units
    group.attrs.update(signal="value", axes=["half_turn"])
    for axis in ("half_turn", "time"):
        if axis in data:
            group[axis] = h5py.SoftLink(data[axis].name)
            group.attrs[f"{axis}_indices"] = 0


def _read_log(value: h5py.Dataset) -> Log:
    return Log(
        values=[None if math.isnan(each) else each for each in value[()].tolist()],
        units=value.attrs.get("units", ""),
        source=value.attrs["source"],
        matched_by=value.attrs["matched_by"],
    )
