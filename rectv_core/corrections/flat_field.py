"""Flat and dark correction, and the logarithm."""

import math
from dataclasses import dataclass
from itertools import groupby

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.memo import remembered
from rectv_core.corrections.pixels import blank_rows, dropouts
from rectv_core.corrections.robust import inliers, running_median
from rectv_core.scans.light.levels import LEAST_COUNT, NORMALISED
from rectv_core.scans.scan import Scan, Stack

LEAST_TRANSMISSION = 1e-5
FRAMES_AT_ONCE = 12
BAND_PIXELS = 2**18  # of one projection, corrected together

_PEDESTAL = 16  # a working pixel with a dark level above this never reads zero
_DEAD, _HOT = 0.1, 2  # times its neighbours' response to the open beam
_SHADED = 0.03  # times the response of the row's well-lit pixels
_ABSURD = 1e9  # no line integral is as large, and sums of larger ones could overflow


@dataclass(frozen=True)
class _Series:
    """Mean images (set, row, column) of the flats or darks, and when each was taken."""

    images: Floats
    positions: Floats
    leads_up: Floats  # 1 for a set that also tells of the views before it, and else 0

    @classmethod
    def read(cls, scan: Scan, kind: str, rows: slice, batches: int | None) -> "_Series":
        sets = {
            position: list(together)
            for position, together in groupby(getattr(scan, kind), lambda each: each.position)
        }

        def learn(rows: slice) -> Floats:
            stacks = ([each.images for each in together] for together in sets.values())
            return np.stack([_mean(each, rows, batches) for each in stacks])

        leads_up = [not all(each.opens for each in together) for together in sets.values()]
        images = remembered(scan, (kind, batches), rows, learn)
        return cls(images, np.array(list(sets), float), np.array(leads_up, float))

    def at(self, views: Indices) -> Floats:
        """Linear between the sets on either side of each view, and constant beyond the ends."""
        if len(self.images) == 1:
            return self.images
        place = np.interp(views + 0.5, self.positions, np.arange(len(self.images)))
        before = np.minimum(place.astype(int), len(self.images) - 2)
        share = np.where(place - before < 1, (place - before) * self.leads_up[before + 1], 1)
        share = share.astype(np.float32)[:, None, None]
        return (1 - share) * self.images[before] + share * self.images[before + 1]


class FlatField:
    """Reads a band of rows as line integrals."""

    def __init__(self, scan: Scan, rows: slice, batches: int | None = None) -> None:
        """With `batches`, only so many times `FRAMES_AT_ONCE` of the flats and darks are read."""
        self.scan, self.rows = scan, rows
        # The pixels (row, column) outside the beam.
        self.shaded = np.zeros((rows.stop - rows.start, scan.projections.shape[2]), bool)
        if scan.values != "counts":
            return
        self._flats = _Series.read(scan, "flats", rows, batches)
        no_dark = _Series(np.zeros_like(self._flats.images[:1]), np.zeros(1), np.ones(1))
        self._darks = _Series.read(scan, "darks", rows, batches) if scan.darks else no_dark
        for flat, position in zip(self._flats.images, self._flats.positions, strict=True):
            dark = self._darks.at(np.array([position]))[0]
            defective, shaded = _defective(flat, dark)
            self.shaded |= shaded
            sets = [each for each in scan.flats if each.position == position]
            if any(each.scale != 1 for each in sets):
                counts = [each.images.shape[0] for each in sets]
                flat[...] = dark + (flat - dark) / np.average(
                    [1 / each.scale for each in sets], weights=counts
                )
            flat[defective | shaded] = np.nan

    def read(self, views: Indices) -> tuple[Floats, Array]:
        """Line integrals (view, row, column), NaN where unusable, and which were clamped."""
        with np.errstate(all="ignore"):
            data = self.scan.projections.read(views, self.rows).astype(np.float32, copy=False)
            data = np.ascontiguousarray(data)
            if self.scan.values == "attenuation":
                data[np.abs(data) > _ABSURD] = np.nan
                return data, np.zeros(data.shape, bool)
            data[np.isinf(data)] = np.nan
            floor = np.full(1, LEAST_TRANSMISSION, np.float32)
            if self.scan.values == "counts":
                floor = self._normalise(data, views)
            unlit = data < floor
            if unlit.any():
                data[blank_rows(data, unlit)] = np.nan
                data.flat[dropouts(data, unlit, floor)] = np.nan
                np.maximum(data, floor, out=data)
            np.negative(np.log(data, out=data), out=data)
            data[np.isinf(data)] = np.nan
        return data, unlit

    def _normalise(self, counts: Floats, views: Indices) -> Floats:
        """Turn `counts` into transmission, and return the least that can be told from none."""
        dark = self._darks.at(views)
        beam = self._flats.at(views) - dark
        beam[beam <= 0] = np.nan
        if self.scan.beam is not None:
            beam = beam * self.scan.beam[views, None, None].astype(np.float32)
        if (zero := counts == 0).any():
            counts[zero & (dark > _PEDESTAL)] = np.nan
        counts -= dark
        counts /= beam
        return np.where(beam > NORMALISED, LEAST_COUNT / beam, LEAST_TRANSMISSION)


def glance(scan: Scan, view: int) -> Floats:
    """One whole projection as line integrals, from a few flats and darks. Gaps are left at 0."""
    _, height, columns = scan.projections.shape
    step = max(1, BAND_PIXELS // columns)
    bands = [slice(top, min(top + step, height)) for top in range(0, height, step)]
    pieces = [FlatField(scan, rows, batches=1).read(np.array([view]))[0][0] for rows in bands]
    return np.nan_to_num(np.concatenate(pieces))


def _defective(flat: Floats, dark: Floats) -> tuple[Array, Array]:
    """Pixels that respond to the open beam quite unlike their neighbours or glow in the dark; and
    those that lie outside the beam."""
    response, dark = np.nan_to_num(flat - dark), np.nan_to_num(dark)
    usual = running_median(response, 9)
    glows = dark - running_median(dark, 9) > _DEAD * usual
    odd = (response <= _DEAD * np.abs(usual)) | (response > _HOT * usual)
    return odd | glows, _shaded(usual)


def _shaded(response: Floats) -> Array:
    """The columns from either edge of the detector to where the beam begins."""
    dim = response < _SHADED * np.quantile(response, 0.9, axis=1, keepdims=True)
    left, right = (np.logical_and.accumulate(dim[:, ::way], axis=1) for way in (1, -1))
    return left | right[:, ::-1]


def _mean(stacks: list[Stack], rows: slice, most_batches: int | None) -> Floats:
    """The mean image, without zingers, blank frames and values that are not finite."""
    total = np.zeros((rows.stop - rows.start, stacks[0].shape[2]))
    count = np.zeros_like(total)
    with np.errstate(all="ignore"):
        for stack in stacks:
            # Each batch spans the whole stack, so a run of blank frames is a minority in all.
            batches = math.ceil(stack.shape[0] / FRAMES_AT_ONCE)
            for first in range(batches)[:most_batches]:
                frames = stack.read(np.arange(first, stack.shape[0], batches), rows)
                frames = frames.astype(np.float32, copy=False)
                frames[np.isinf(frames)] = np.nan
                frames = inliers(frames, sigmas=8)
                sound = ~np.isnan(frames)
                total += frames.sum(0, float, where=sound)
                count += sound.sum(0)
        return (total / count).astype(np.float32)
