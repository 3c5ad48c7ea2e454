"""One moving scene, and the means to save it and to see what is read back."""

from dataclasses import dataclass, field

import h5py
import numpy as np
import tifffile

from rectv_core.parameters import Parameters
from rectv_core.scans.opening import open_scan
from rectv_core.scans.simulation import Foam

FOAM = Foam(columns=64, rows=5, half_turns=4, per_half_turn=48, center_offset=1.25)
DEGREES = FOAM.degrees
VIEWS, FLATS, DARKS = FOAM.counts()
FLATS, DARKS = FLATS[:24], DARKS[:6]
COUNT = len(VIEWS)

# As most detectors that mark their frames take them.
FRAMES = np.concatenate([DARKS, FLATS[:12], VIEWS, FLATS[12:]])
KEYS = np.repeat([2, 1, 0, 1], [6, 12, COUNT, 12])
FRAME_DEGREES = np.pad(DEGREES, (18, 12))


def write_hdf5(path, items, mode="a", **storage):
    """An item is a value or a link, or a pair of a value and its attributes. `None` is left out."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, mode) as file:
        for name, item in items.items():
            value, attributes = item if isinstance(item, tuple) else (item, {})
            if isinstance(value, h5py.VirtualLayout):
                file.create_virtual_dataset(name, value)
            elif isinstance(value, np.ndarray) and value.ndim == 3:
                file.create_dataset(name, data=value, **storage)
            elif value is not None:
                file[name] = value
            if attributes:
                file[name].attrs.update(attributes)
    return path


def exchange(folder, others=None, storage=None, **datasets):
    usual = {"data": VIEWS, "data_white": FLATS, "data_dark": DARKS, "theta": degrees(DEGREES)}
    items = {f"exchange/{name}": item for name, item in (usual | datasets).items()}
    return write_hdf5(folder / "scan.h5", items | (others or {}), **(storage or {}))


def nxtomo_entry(name="entry", frames=FRAMES, keys=KEYS, angles=FRAME_DEGREES, **others):
    items = {
        "definition": "NXtomo",
        "instrument/detector/data": frames,
        "instrument/detector/image_key": keys,
        "sample/rotation_angle": angles,
    }
    return {f"{name}/{path}": item for path, item in (items | others).items()}


def degrees(numbers):
    return numbers, {"units": "degrees"}


def virtual(shape, sources, dtype=np.uint16):
    """`sources` are (file, dataset, its shape, where in the whole it goes)."""
    layout = h5py.VirtualLayout(shape, dtype)
    for file, dataset, size, place in sources:
        layout[place] = h5py.VirtualSource(str(file), dataset, size)
    return layout


def write_tiffs(folder, name, images, first=0, **options):
    """A file for each image, named by `name` with its number."""
    for number, image in enumerate(images, first):
        (path := folder / name.format(number)).parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, image, photometric="minisblack", **options)


def tiff_folder(folder, count=COUNT, **options):
    write_tiffs(folder, "tomo_{}.tif", VIEWS[:count], **options)
    write_tiffs(folder, "flat_{}.tif", [FLATS], **options)
    write_tiffs(folder, "dark_{}.tif", [DARKS], **options)
    np.savetxt(folder / "angles.txt", DEGREES[:count])
    return folder


@dataclass
class Read:
    """Everything in a scan, after its files have been closed."""

    scan: object
    views: np.ndarray
    flats: list = field(default_factory=list)
    darks: list = field(default_factory=list)

    @property
    def degrees(self):
        return np.degrees(self.scan.angles)

    @property
    def warnings(self):
        return " ".join(self.scan.warnings)

    @property
    def flat_positions(self):
        return sorted({each.position for each in self.scan.flats})


def read(path, roots=None, **parameters):
    def whole(stack):
        return stack.read(np.arange(stack.shape[0]), slice(0, stack.shape[1]))

    with open_scan(path, Parameters(**parameters), roots) as scan:
        flats, darks = (
            [image for each in references for image in whole(each.images)]
            for references in (scan.flats, scan.darks)
        )
        return Read(scan, whole(scan.projections), flats, darks)


def assert_is_the_scene(found):
    """The same numbers give the same reconstruction, so nothing more need be compared."""
    np.testing.assert_array_equal(found.views, VIEWS)
    np.testing.assert_array_equal(found.flats, FLATS)
    np.testing.assert_array_equal(found.darks, DARKS)
    np.testing.assert_array_equal(found.scan.angles, np.radians(DEGREES))
    np.testing.assert_array_equal(found.scan.times, DEGREES / 180)
    assert found.views.dtype.isnative
    assert (found.scan.values, found.scan.half_turns) == ("counts", 4)
