"""Find single bad values in projections (view, row, column), and fill them from neighbours.

Bad values are few, so they are handled as ascending indices into the flattened projections.
"""

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices
from rectv_core.corrections.robust import MAD_TO_SIGMA, median

ROW_REACH = 2  # no value depends on rows further away than this, or on views beyond the next

_WIDEST_DROPOUT = 4
_LIT = 0.02  # the least transmission that is clearly not part of an opaque region
_FAINTEST_ZINGER = 0.1  # in attenuation
_ZINGER_SIGMAS = 6
_TOO_BRIGHT = -0.4  # half as bright again as the open beam
_AT_ONCE = 2**14  # suspects, which bounds the memory that their neighbourhoods take

_NEAR, _FAR = ([(0, 0, -c), (0, 0, c)] for c in (2, 3))
# The border of a square five pixels wide, and two more in the row for scans of a single row.
_RING = [(0, r, c) for r in range(-2, 3) for c in range(-2, 3) if 2 in (abs(r), abs(c))]
_RING += _FAR
_ENDS = [_RING.index((0, r, 0)) for r in (-2, 2)]
_ABOVE_AND_BELOW = [(0, -1, 0), (0, 1, 0)]
# The next rows, those past them, and the next views. Six values, so that a zinger is outvoted.
_BEYOND_THE_ROW = [
    [(side * view, side * row, c) for side in (-1, 1) for c in (-1, 0, 1)]
    for view, row in ((0, 1), (0, 2), (1, 0))
]
_NEARBY_VIEWS = [[(view, 0, c) for c in range(-3, 4)] for view in (-1, 1)]


def blank_rows(transmission: Floats, unlit: Array) -> Array:
    """Which (view, row) hold only the dark level and its noise, as when the shutter was closed."""
    return (unlit.mean(-1) > 0.25) & ((transmission > _LIT).mean(-1) < 0.01)


def dropouts(transmission: Floats, unlit: Array, floor: Floats) -> Indices:
    """The unlit values that are the detector's fault: a whole row, or a few amid lit ones.

    No sample goes from bright to black and back within a few pixels, as detectors blur.
    """
    where = np.flatnonzero(unlit)
    left, right, length, _ = _flanks(transmission, where)
    least = np.broadcast_to(floor, unlit.shape)[np.unravel_index(where, unlit.shape)]
    # Where 20 photons are expected, a count of zero is no accident.
    lit = np.fmin(left, right) > np.maximum(_LIT, 40 * least)
    return where[lit & (length <= _WIDEST_DROPOUT) | np.isnan(np.fmin(left, right))]


def find_zingers(data: Floats, noise: Floats) -> Indices:
    """Specks brighter than everything around them, and than the views before and after."""
    threshold = np.maximum(_ZINGER_SIGMAS * noise, _FAINTEST_ZINGER)
    beside = np.full_like(data, np.nan)
    beside[..., 2:] = data[..., :-2]
    np.fmin(beside[..., :-2], data[..., 2:], out=beside[..., :-2])
    beside -= data
    suspects = np.flatnonzero((beside > threshold) | (data < np.minimum(_TOO_BRIGHT, -threshold)))

    def confirm(where: Indices) -> Indices:
        value, margin = data.flat[where], threshold.flat[where % threshold.size]
        speck, height = _stands_out(data, where, margin)
        # A gap in the sample shows in the next views too, perhaps a little to one side.
        before, after = (np.fmin.reduce(_around(data, where, steps)) for steps in _NEARBY_VIEWS)
        lasting = np.fmin(before, after) - value < np.maximum(margin, height / 2)
        # Only a phase fringe outshines the open beam, and that lasts. So zingers as bright as
        # this are found even in clusters.
        flash = np.fmax(before, after) - value > np.maximum(margin, -value / 2)
        return where[np.where(value < _TOO_BRIGHT, speck | flash, speck & ~lasting)]

    return np.concatenate([confirm(batch) for batch in _batches(suspects)])


def _stands_out(data: Floats, where: Indices, margin: Floats) -> tuple[Array, Floats]:
    """Whether each value is a speck within its own projection, and how much brighter it is."""
    ring = _around(data, where, _RING)
    # An edge's bright fringe crosses the ring twice, unless the detector's border cuts the ring.
    # Another zinger lies on it only once.
    first, second = np.sort(ring, axis=0)[:2]
    height = np.where(np.isnan(ring[_ENDS]).any(0), first, second) - data.flat[where]
    scatter = MAD_TO_SIGMA * median(np.abs(ring - median(ring)))
    # The cusp between two rounded grains is bright too, but its sides slope down to it.
    cusp = np.nan_to_num(median(_around(data, where, _FAR) - _around(data, where, _NEAR)))
    return height > np.maximum(margin + 4 * np.maximum(cusp, 0), 3 * scatter), height


def along_rows(data: Floats, where: Indices) -> tuple[Floats, Floats]:
    """Values interpolated between the ends of each gap, and how far those ends disagree."""
    left, right, length, place = _flanks(data, where)
    between = left + (right - left) * (place + 1) / (length + 1)
    return np.where(np.isnan(between), np.fmin(left, right), between), np.abs(right - left)


def fill(data: Floats, where: Indices) -> None:
    """Replace the values at `where` from the neighbours that agree best; NaN if none is sound."""
    values, doubt = along_rows(data, where)
    for batch in _batches(np.arange(len(where))):
        above, below = _around(data, where[batch], _ABOVE_AND_BELOW)
        between, across = (above + below) / 2, np.nan_to_num(doubt[batch], nan=np.inf)
        # Two zingers of a cluster agree too, but are far brighter than the row suggests.
        better = (np.abs(above - below) < across) & (between > values[batch] - across)
        values[batch[better]] = between[better]
        # What is left lies in a row that is blank from end to end.
        for steps in _BEYOND_THE_ROW:
            if len(blank := batch[np.isnan(values[batch])]):
                values[blank] = median(_around(data, where[blank], steps))
    data.flat[where] = values


def _flanks(data: Floats, where: Indices) -> tuple[Floats, Floats, Indices, Indices]:
    """For each index, the values left and right of its run in the row, and the run's length and
    its own place in it. Beyond the detector's edge is NaN."""
    column = where % data.shape[-1]
    starts = np.flatnonzero((np.diff(where, prepend=-2) != 1) | (column == 0))
    lengths = np.diff(starts, append=len(where))
    ends, flat = starts + lengths - 1, data.ravel()
    left = np.where(column[starts] > 0, flat[where[starts] - 1], np.nan)
    right = np.where(
        column[ends] < data.shape[-1] - 1, flat.take(where[ends] + 1, mode="clip"), np.nan
    )
    place = np.arange(len(where)) - starts.repeat(lengths)
    return left.repeat(lengths), right.repeat(lengths), lengths.repeat(lengths), place


def _around(data: Floats, where: Indices, steps: list[tuple[int, int, int]]) -> Floats:
    """The values (step, index) at each step from each index, NaN outside the data."""
    places = np.array(np.unravel_index(where, data.shape))[:, None] + np.array(steps).T[..., None]
    inside = ((places >= 0) & (places < np.reshape(data.shape, (3, 1, 1)))).all(0)
    return np.where(inside, data[tuple(places * inside)], np.nan)


def _batches(indices: Indices) -> list[Indices]:
    return np.array_split(indices, len(indices) // _AT_ONCE + 1)
