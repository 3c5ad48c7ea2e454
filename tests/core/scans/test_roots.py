"""No way of naming a file leads out of the data roots.

Each way is first shown to work when the other folder is a root too, so a refusal means something.
"""

import h5py
import numpy as np
import pytest

from core.scans.scene import (
    DARKS,
    DEGREES,
    FLATS,
    FRAMES,
    VIEWS,
    exchange,
    nxtomo_entry,
    read,
    tiff_folder,
    virtual,
    write_hdf5,
    write_tiffs,
)
from rectv_core.common.errors import OutsideRootsError, ScanError
from rectv_core.parameters import Parameters
from rectv_core.scans.opening import open_scan
from rectv_core.scans.roots import PRIVATE_LIST, locate

OTHER = "../data-private"  # begins as the root's name does


@pytest.fixture
def root(tmp_path):
    (root := tmp_path / "data").mkdir()
    other = tmp_path / "data-private"
    exchange(other)
    write_hdf5(other / "entry.nx", nxtomo_entry())
    write_tiffs(other, "tiffs/{}.tif", FLATS[:2])
    write_tiffs(other, "frames.tif", [FRAMES])
    np.savetxt(other / "angles.txt", DEGREES)
    np.save(other / "darks.npy", DARKS)
    VIEWS.tofile(other / "views.raw")
    return root


def linked(path, target):
    path.unlink(missing_ok=True)
    path.symlink_to(target)
    return path


def external(name, file=f"{OTHER}/scan.h5"):
    return h5py.ExternalLink(str(file), f"/exchange/{name}")


def views_of(file, dataset="exchange/data"):
    return virtual(VIEWS.shape, [(file, dataset, VIEWS.shape, ...)])


def in_raw_file(root, name="exchange/data"):
    with h5py.File(root / "raw.h5", "a") as file:
        segments = [(f"{OTHER}/views.raw", 0, VIEWS.nbytes)]
        file.create_dataset(name, VIEWS.shape, VIEWS.dtype, external=segments)
    return "raw.h5"


def growing(root):
    options = {"shape": VIEWS.shape, "maxshape": (None, 5, 64)}
    layout = h5py.VirtualLayout(dtype=np.uint16, **options)
    source = h5py.VirtualSource(f"{OTHER}/scan.h5", "exchange/data", **options)
    layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    return exchange(root, data=layout)


def tiffs_with(root, name, target):
    linked(tiff_folder(root / "tiffs") / name, f"../{OTHER}/{target}")
    return root / "tiffs"


def relay(root, item):
    return write_hdf5(root / "relay.h5", {"exchange/data": item}).name


SCANS = {
    "absolute path": lambda root: root.parent / "data-private/scan.h5",
    "..": lambda root: root / OTHER / "scan.h5",
    "symlink": lambda root: linked(root / "scan.h5", f"{OTHER}/scan.h5"),
    "symlinked folder": lambda root: linked(root / "in", OTHER) / "scan.h5",
    ".. after a symlink": lambda root: linked(root / "in", f"{OTHER}/tiffs") / "../scan.h5",
    "a folder's only scan": lambda root: linked(root / "scan.h5", f"{OTHER}/scan.h5").parent,
    "link to views": lambda root: exchange(root, data=external("data")),
    "link to flats": lambda root: exchange(root, data_white=external("data_white")),
    "link to angles": lambda root: exchange(root, theta=external("theta")),
    "absolute link": lambda root: write_hdf5(
        root / "scan.nx", {"entry": h5py.ExternalLink(str(root / OTHER / "entry.nx"), "/entry")}
    ),
    "link to a group": lambda root: write_hdf5(root / "scan.h5", {"exchange": external("")}),
    "link to an entry": lambda root: write_hdf5(
        root / "scan.nx", {"entry": h5py.ExternalLink(f"{OTHER}/entry.nx", "/entry")}
    ),
    "link to a symlink": lambda root: exchange(
        root, data=external("data", linked(root / "near.h5", f"{OTHER}/scan.h5").name)
    ),
    "link to a link": lambda root: exchange(
        root, data=external("data", relay(root, external("data")))
    ),
    "soft link through a link": lambda root: exchange(
        root, {"far": external("")}, data=h5py.SoftLink("/far/data")
    ),
    "virtual": lambda root: exchange(root, data=views_of(f"{OTHER}/scan.h5")),
    "virtual that grows": growing,
    "virtual over a link": lambda root: exchange(
        root, data=views_of(relay(root, external("data")))
    ),
    "virtual over a virtual": lambda root: exchange(
        root, data=views_of(relay(root, views_of(f"{OTHER}/scan.h5")))
    ),
    "external storage": lambda root: exchange(root, data=external("data", in_raw_file(root))),
    "virtual over external storage": lambda root: exchange(root, data=views_of(in_raw_file(root))),
    "listed TIFFs": lambda root: write_hdf5(
        root / "scan.nx", nxtomo_entry(frames=[f"{OTHER}/frames.tif"])
    ),
    "a folder's projection": lambda root: tiffs_with(root, "tomo_50.tif", "tiffs/0.tif"),
    "a folder's flat": lambda root: tiffs_with(root, "flat_0.tif", "tiffs/0.tif"),
    "a folder's flats": lambda root: tiffs_with(root, "flats", "tiffs"),
    "a folder's angles": lambda root: tiffs_with(root, "angles.txt", "angles.txt"),
}
PARAMETERS = [
    {"angles": {"file": f"{OTHER}/angles.txt"}},
    {"angles": {"file": "door/angles.txt"}},
    {"angles": {"file": f"{OTHER}/scan.h5", "dataset": "/exchange/theta"}},
    {"angles": {"dataset": "/far/theta"}},
    {"flats": {"file": f"{OTHER}/tiffs"}},
    {"flats": {"file": f"{OTHER}/tiffs/*.tif"}},
    {"flats": {"file": "near*.npy"}},
    {"flats_after": {"file": "door/entry.nx"}},
    {"darks": {"file": f"{OTHER}/darks.npy"}},
    {"darks": {"dataset": "/far/data_dark"}},
    {"projections": "/far/data"},
]


def assert_needs_the_other_folder(path, root, **parameters):
    read(path, [root, root / OTHER], **parameters)
    with pytest.raises(OutsideRootsError, match="outside"):
        read(path, [root], **parameters)


@pytest.mark.parametrize("way", SCANS)
def test_through_the_scan(root, way):
    assert_needs_the_other_folder(SCANS[way](root), root)


@pytest.mark.parametrize("parameters", PARAMETERS, ids=str)
def test_through_a_parameter(root, parameters):
    linked(root / "door", OTHER)
    linked(root / "near.npy", f"{OTHER}/darks.npy")
    assert_needs_the_other_folder(exchange(root, {"far": external("")}), root, **parameters)


def test_hdf5_does_not_look_in_the_current_folder(root, monkeypatch):
    monkeypatch.chdir(root / OTHER)
    for name, data in (("a", external("data", "entry.nx")), ("b", views_of("entry.nx"))):
        with pytest.raises(ScanError, match=r"entry\.nx, which is missing"):
            read(exchange(root / name, data=data), [root])


def test_the_answer_does_not_say_what_exists_outside(root):
    def answer(name):
        with pytest.raises(OutsideRootsError) as refusal:
            locate(f"{OTHER}/{name}", [root])
        return str(refusal.value).replace(name, "")

    assert answer("scan.h5") == answer("absent.h5")


def test_a_root_that_is_one_file_admits_no_other(root):
    path = exchange(root, data=external("data", relay(root, VIEWS)))
    read(path, [root])
    with pytest.raises(OutsideRootsError):
        read(path, [path])


def test_private_entries_are_outside_the_roots_above_them(root):
    (root / "home").mkdir()
    (root / "home" / PRIVATE_LIST).write_text("api-key\nuploads\n")
    hidden, open_to_all = exchange(root / "home/uploads/7"), exchange(root / "home")
    with pytest.raises(OutsideRootsError):
        read(open_to_all, [root], flats={"file": "uploads/7/scan.h5"})
    assert locate(hidden, [hidden.parent]) == locate(hidden, None) == hidden


def test_a_file_swapped_for_a_link_during_a_job_is_not_followed(root):
    with open_scan(tiff_folder(root, 12), Parameters(), [root]) as scan:
        scan.projections.read(np.arange(12), slice(0, 1))
        linked(root / "tomo_3.tif", f"{OTHER}/tiffs/0.tif")
        with pytest.raises(ScanError, match=r"tomo_3\.tif was replaced"):
            scan.projections.read(np.arange(12), slice(1, 2))
