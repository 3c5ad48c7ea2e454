"""Read projections in bounded blocks, and apply each correction in turn."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.common.resources import thread_count
from rectv_core.corrections import paganin, pixels
from rectv_core.corrections.alignment import Alignment
from rectv_core.corrections.blocked import blocked_rays, bridge
from rectv_core.corrections.flat_field import BAND_PIXELS, FRAMES_AT_ONCE, FlatField
from rectv_core.corrections.memo import MOST_ROWS, remembered
from rectv_core.corrections.pixel_statistics import pixel_statistics
from rectv_core.corrections.repairs import Repairs
from rectv_core.corrections.stripes import find_stripes
from rectv_core.parameters.corrections import CorrectionParameters, Stripes
from rectv_core.scans.scan import Scan

_BLOCK_PIXELS = 2**18  # of the projections corrected together
_COPIES = 20  # of a block, that correcting it may take


def read_sinograms(
    scan: Scan,
    parameters: CorrectionParameters,
    views: Indices,
    rows: range,
    center: float | None = None,
    counted: tuple[Indices, range] | None = None,
) -> tuple[Floats, Repairs]:
    """Finite line integrals (binned row, view, binned column), and what was repaired in them.

    `views` ascend. `rows` are unbinned, and a whole number of bins or a single short one; spare
    columns are dropped at the right. A value does not depend on which other views and rows are
    asked for. Give `center` once it is known: it tells thin rings in the sample from stripes.
    `counted` narrows the views and rows whose repairs are counted.
    """
    layout, binning = _Layout.of(scan, parameters, len(rows)), parameters.binning
    shape = (-(-len(rows) // binning), len(views), scan.projections.shape[2] // binning)
    sinograms, repairs = np.empty(shape, np.float32), Repairs()
    own_views, own_rows = counted or (views, rows)
    spare = sinograms.size // (_COPIES * layout.pixels * (layout.views + 2))
    threads = min(thread_count(), 1 + spare)

    def correct(band: _Band, own: Array, out: Floats, block: slice) -> Repairs:
        data, found = band.read(views[block], own[block])
        out[block] = _binned(data, binning)
        return found

    with ThreadPoolExecutor(threads, "rectv-correct") as pool:
        scan, each = (scan.shared(), pool.map) if threads > 1 else (scan, map)
        for top in range(0, len(rows), layout.rows):
            band_rows = rows[top : top + layout.rows]
            band = _Band(scan, parameters, layout, band_rows, center)
            own = np.isin(views, own_views)[:, None] & np.isin(band_rows, own_rows)
            out = sinograms[top // binning : -(-(top + layout.rows) // binning)].swapaxes(0, 1)
            blocks = _blocks(views, layout.views)
            repairs = sum(each(partial(correct, band, own, out), blocks), repairs)
    return sinograms, repairs


def working_bytes(scan: Scan, parameters: CorrectionParameters, views: int, rows: int) -> int:
    """An upper bound on the memory that `read_sinograms` needs beyond its output.

    Threads beyond the first may take as much as that output again.
    """
    layout = _Layout.of(scan, parameters, rows)
    count, height, columns = scan.projections.shape
    block = min(layout.views + 2, 3 * views, count)
    # In float32 images of the band. The worst block is one with nothing but gaps to fill.
    held = len(scan.flats) + len(scan.darks) + 16
    memo = min(MOST_ROWS, height) * columns * held
    return 4 * (layout.pixels * (2 * held + _COPIES * max(block, FRAMES_AT_ONCE)) + memo) + 2**22


@dataclass(frozen=True)
class _Layout:
    """How a call is cut into bands of rows, and those into blocks of views."""

    rows: int
    halo: int  # rows read on either side of a band
    pixels: int  # of one projection's band, with its halo
    views: int
    blur: float | None  # the length of the phase filter
    alignment: Alignment | None

    @classmethod
    def of(cls, scan: Scan, parameters: CorrectionParameters, rows: int) -> "_Layout":
        _, height, columns = scan.projections.shape
        blur, halo = None, pixels.ROW_REACH
        if parameters.paganin:
            blur = paganin.blur_length(parameters.paganin, scan.pixel_size_um)
            halo += paganin.row_reach(blur)
        if alignment := Alignment.of(scan, parameters):
            halo += alignment.row_reach
        most = max(BAND_PIXELS // columns, 2 * halo, parameters.binning)
        rows = max(1, min(rows, most - most % parameters.binning))
        area = min(rows + 2 * halo, height) * columns
        return cls(
            rows, halo, area, max(_BLOCK_PIXELS // area, FRAMES_AT_ONCE - 2), blur, alignment
        )


class _Band:
    """Corrects any views of some rows, from what it first learns about their pixels."""

    def __init__(
        self,
        scan: Scan,
        parameters: CorrectionParameters,
        layout: _Layout,
        rows: range,
        center: float | None,
    ) -> None:
        self._count, height, _ = scan.projections.shape
        top, bottom = max(rows.start - layout.halo, 0), min(rows.stop + layout.halo, height)
        wider = slice(top, bottom)
        self._field = FlatField(scan, wider)
        self._asked = slice(rows.start - top, rows.stop - top)
        self._blur, self._zingers = layout.blur, parameters.zingers
        self._alignment, self._top = layout.alignment, top
        learn = partial(_calibrate, scan, parameters.stripes, center, layout.alignment)
        key = "calibration", parameters.stripes, center, (center and parameters.axis_tilt) or 0
        self._offsets, self._typical, self._noise = remembered(scan, key, wider, learn)
        # Flats of a shorter exposure must not make every value look too bright.
        self._open_beam = np.minimum(np.quantile(self._typical, 0.05, axis=1, keepdims=True), 0)

    def read(self, views: Indices, own: Array) -> tuple[Floats, Repairs]:
        """Line integrals (view, row, column), unbinned, and the repairs in `own` (view, row)."""
        wider = np.unique(np.clip([views - 1, views, views + 1], 0, self._count - 1))
        asked = np.searchsorted(wider, views)
        data, unlit = self._field.read(wider)
        blocked = blocked_rays(self._field.scan, wider, data)
        data -= self._offsets
        if blocked.any():
            bridge(data, blocked, self._typical)
            unlit &= ~blocked
        counted = np.zeros(data.shape[:2], bool)
        counted[asked, self._asked] = own

        def count(where: Indices) -> int:
            return int(counted.flat[where // data.shape[2]].sum())

        gaps = np.flatnonzero(np.isnan(data))
        zingers = (
            pixels.find_zingers(data - self._open_beam, self._noise) if self._zingers else gaps[:0]
        )
        bad = np.sort(np.concatenate([gaps, zingers]))
        pixels.fill(data, bad)
        lost = bad[np.isnan(data.flat[bad])]
        data.flat[lost] = self._typical.flat[lost % self._typical.size]
        unlit.flat[gaps] = False
        repairs = Repairs(
            values=int(counted.sum()) * data.shape[2],
            defective=count(np.setdiff1d(gaps, lost, assume_unique=True)),
            lost=count(lost),
            zingers=count(zingers),
            opaque=count(np.flatnonzero(unlit)),
            shaded=int(counted.sum(axis=0) @ self._field.shaded.sum(axis=1)),
            blocked=count(np.flatnonzero(blocked)),
        )
        keep = slice(0, data.shape[1]) if self._alignment else self._asked
        data = (
            data[asked, keep]
            if self._blur is None
            else paganin.retrieve(data[asked], self._blur, keep)
        )
        if self._alignment:
            data = self._alignment.apply(data, views, self._top, self._asked)
        return data, repairs


def _calibrate(
    scan: Scan, stripes: Stripes, center: float | None, alignment: Alignment | None, rows: slice
) -> Floats:
    """Three images: what to subtract from each pixel, its typical value, and its noise."""
    if (found := pixel_statistics(scan, rows)) is None:
        # Where the noise is unknown, nothing counts as a zinger.
        blank = np.zeros((rows.stop - rows.start, scan.projections.shape[2]), np.float32)
        return np.stack([blank, blank, blank + np.inf])
    centers = (
        None if center is None else (alignment or Alignment(scan, 0, ())).axis_columns(center, rows)
    )
    offsets, faulty = find_stripes(found, stripes, centers)
    # A pixel that cannot be trusted gets an offset of NaN, which makes it a gap in every view.
    trusted = np.where(faulty | found.stuck, np.nan, offsets)
    return np.stack([trusted, found.profiles.mean(0) - offsets, found.noise])


def _blocks(views: Indices, size: int) -> list[slice]:
    """Cut `views` so that no block, with the neighbours of its views, holds over `size` + 2."""
    read = np.cumsum(np.minimum(np.diff(views, prepend=views[:1]), 3))
    starts = np.flatnonzero(np.diff(read // size, prepend=-1))
    return list(map(slice, starts, [*starts[1:], len(views)]))


def _binned(data: Floats, binning: int) -> Floats:
    if binning == 1:
        return data
    columns = data.shape[2] - data.shape[2] % binning
    height = min(binning, data.shape[1])
    rows = np.add.reduce([data[:, i::height, :columns] for i in range(height)])
    return np.add.reduce([rows[..., i::binning] for i in range(binning)]) / (height * binning)
