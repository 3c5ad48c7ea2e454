"""The client's ways to look at a result, measure it, and take it away.

NumPy is imported late, so that a hook at the end of a scan starts promptly.
"""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

import httpx

from rectv.client import transfers
from rectv.client.connection import Connection, job_route, json_object
from rectv.client.transfers import PathLike, Report, ignore
from rectv_core.common.errors import RectvError

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

Span = int | str | tuple[int, int] | range | slice | None  # of the volume's indices


class Results:
    """The methods of `Client` for results. `frames`, `z`, `y` and `x` take an index or a span.

    A span is `(start, stop)`, a `range` or a `slice`.
    """

    _connection: Connection

    def slice(
        self, job_id: str, *, frame: int = 0, axis: str = "z", index: int | None = None
    ) -> "NDArray[np.float32]":
        """Return one plane of the result, by default through the middle."""
        import numpy as np

        response = self._get(job_id, "slice", frame=frame, axis=axis, index=index, format="npy")
        return np.load(io.BytesIO(response.content))

    def residual(self, job_id: str) -> "NDArray[np.float32]":
        """Return the middle row's residual sinogram (projection, column), over the noise's RMS."""
        import numpy as np

        return np.load(io.BytesIO(self._get(job_id, "residual", format="npy").content))

    def curve(
        self,
        job_id: str,
        z: Span = None,
        y: Span = None,
        x: Span = None,
        *,
        radius: float = 0,
        threshold: float | None = None,
        frames: Span = None,
    ) -> dict[str, Any]:
        """Return the `mean` and `std` of a region at each `half_turn`.

        The region is the voxels within `radius` of a voxel or a box. With a `threshold` there is
        also the `fraction` above it.
        """
        where = _spans(frames=frames, z=z, y=y, x=x)
        return json_object(self._get(job_id, "curve", radius=radius, threshold=threshold, **where))

    def cut(
        self, job_id: str, start: Sequence[int], end: Sequence[int], *, frames: Span = None
    ) -> dict[str, Any]:
        """Return the `values` (frame, point) between two voxels (z, y, x), and their `distance`."""
        import numpy as np

        line = {"start": ",".join(map(str, start)), "end": ",".join(map(str, end))}
        cut = json_object(self._get(job_id, "cut", **line, **_spans(frames=frames)))
        return cut | {"values": np.array(cut["values"], np.float32)}

    def outline(self, job_id: str) -> dict[str, Any]:
        """Return the frames' times, the `motion` at each, and the scan's `logs`."""
        return json_object(self._get(job_id, "outline"))

    def velocity(
        self, job_id: str, *, frames: Span = None, z: Span = None, y: Span = None, x: Span = None
    ) -> dict[str, Any]:
        """Return the `velocity` (time, row, y, x, 3) in `units`, its `trust`, and coordinates."""
        import h5py

        response = self._get(job_id, "velocity", **_spans(frames=frames, z=z, y=y, x=x))
        with h5py.File(io.BytesIO(response.content)) as file:
            field = {name: dataset[()] for name, dataset in file["entry/motion"].items()}
            attributes = file["entry/motion/velocity"].attrs
            field["velocity"] *= float(attributes["physical_scale"])
            return field | {"units": attributes["physical_units"]}

    def download(
        self,
        job_id: str,
        path: PathLike,
        *,
        format: str = "hdf5",
        overwrite: bool = False,
        report: Report = ignore,
        frames: Span = None,
        z: Span = None,
        y: Span = None,
        x: Span = None,
        bits: int | None = None,
        low: float | None = None,
        high: float | None = None,
    ) -> Path:
        """Fetch the result or a crop, which gets its name only once it is whole.

        A later call resumes the whole HDF5 file. 16 or 8 `bits` span `low` to `high`.
        """
        part = _spans(frames=frames, z=z, y=y, x=x)
        route = _route(job_id, "result", format=format, bits=bits, low=low, high=high, **part)
        return transfers.download(self._connection, route, Path(path), overwrite, report)

    def download_velocity(
        self, job_id: str, path: PathLike, *, format: str = "hdf5", overwrite: bool = False
    ) -> Path:
        """Fetch the whole velocity field, as `hdf5`, `tiff` or `csv`."""
        route = _route(job_id, "velocity", format=format)
        return transfers.download(self._connection, route, Path(path), overwrite, ignore)

    def make_link(self, job_id: str, *, hours: float = 24) -> dict[str, Any]:
        """Make a link whose `url` lets anybody read this result as OME-Zarr, until it `expires`."""
        route = f"{job_route(job_id)}/links"
        link = json_object(self._connection.request("POST", route, json={"hours": hours}))
        return link | {"url": f"{self._connection.http.base_url}".rstrip("/") + f"/{link['path']}"}

    def links(self, job_id: str) -> list[dict[str, Any]]:
        return list(json_object(self._get(job_id, "links"))["links"])

    def revoke_link(self, job_id: str, link_id: str) -> None:
        if not link_id.isalnum():
            raise RectvError(f"{link_id!r:.60} is not a link's id. Pass the link's `id` field.")
        self._connection.request("DELETE", f"{job_route(job_id)}/links/{quote(link_id)}")

    def _get(self, job_id: str, what: str, **query: object) -> httpx.Response:
        return self._connection.request("GET", _route(job_id, what, **query))


def _route(job_id: str, what: str, **query: object) -> str:
    given = {name: value for name, value in query.items() if value is not None}
    return f"{job_route(job_id)}/{what}?{urlencode(given)}"


def _spans(**sides: Span) -> dict[str, str]:
    def as_text(side: Span) -> str:
        match side:
            case range(step=1) | slice(step=None | 1):
                return as_text((side.start, side.stop))
            case [start, stop] if not isinstance(side, range):
                return ":".join("" if end is None else str(end) for end in (start, stop))
        return str(side)  # the service says what is wrong with anything else

    return {name: as_text(side) for name, side in sides.items() if side is not None}
