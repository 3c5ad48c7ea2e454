"""Scans, and flats and darks, in HDF5 files of any layout."""

from rectv_core.common.errors import ParameterError, ScanError
from rectv_core.parameters.source import SourceParameters
from rectv_core.scans.formats.hdf5 import als, bliss, datasets, exchange, hereon, nxtomo
from rectv_core.scans.formats.hdf5.generic import Inventory, read_unknown
from rectv_core.scans.formats.hdf5.links import Node
from rectv_core.scans.recording import Recording, Role
from rectv_core.scans.scan import Stack
from rectv_core.scans.stacks import is_blank


def read_hdf5(root: Node, parameters: SourceParameters) -> Recording:
    if root.label("rectv_format"):
        raise ScanError(f"{root.file.name} is a reconstruction, not a scan. Give the raw file.")
    usual = (parameters.projections or "exchange/data").strip("/") == "exchange/data"
    if usual and not parameters.entry and (data := root.get("/exchange/data")):
        return exchange.read_exchange(root, data, parameters)
    if parameters.projections and not parameters.entry:
        return read_unknown(root, parameters)
    if entries := nxtomo.find_entries(root, strict=not parameters.entry):
        return nxtomo.read_nxtomo(entries, parameters)
    if sequences := bliss.find_sequences(root):
        return bliss.read_bliss(root, sequences, parameters)
    if parameters.entry:
        raise ParameterError("entry", f"{root.file.name} has no NXtomo entry; use `projections`")
    if files := root.get(hereon.FILES):
        return hereon.read_hereon(root, files, parameters)
    if group := als.find_group(root):
        return als.read_als(group, parameters)
    return read_unknown(root, parameters)


def images_for(role: Role, root: Node, recording: Recording) -> list[Stack]:
    """The flats or darks in another file: those marked so, or else all of its images."""
    inventory = Inventory(root)
    if entries := nxtomo.find_entries(root):
        other = nxtomo.read_entry(entries[0], SourceParameters())
        marked = [each.images for each in other.references[role]]
        return marked or ([other.projections] if other.projections.shape[0] else [])
    stacks = [
        datasets.images_in(node, recording) for node in inventory.distinct(inventory.stacks(role))
    ]
    if marked := [stack for stack in stacks if stack and not is_blank(stack)]:
        return marked
    images = datasets.images_in(inventory.only_stack(f"{role}.dataset", least=2), recording)
    return [images] if images else []
