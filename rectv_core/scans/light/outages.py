"""Runs of projections that were taken with no beam, as after a dump or behind a closed shutter.

Their neighbours are blank too, so they cannot be filled.
"""

import numpy as np

from rectv_core.common.arrays import Array, Floats, Indices, golden_fractions
from rectv_core.scans.light.levels import dark_level, finite
from rectv_core.scans.recording import Recording
from rectv_core.scans.stacks import middle_rows, runs

_GLANCE, _CLOSE_LOOK = 61, 1024  # views
_DARK = 0.02  # of the light in a usual view
_SHORTEST = 3  # views


def find_outages(recording: Recording) -> Array:
    """Marks them, from a bounded sample. None are marked if they are most of the scan."""
    stack, dark = recording.projections, dark_level(recording)
    count, height, _ = stack.shape
    blank = np.zeros(count, bool)

    def light(views: Indices, rows: slice) -> Floats:
        batches = np.array_split(views, len(views) // 64 + 1)
        means = [finite(stack.read(each, rows)).mean(axis=(1, 2)) for each in batches]
        return np.concatenate(means) - dark

    middle = middle_rows(stack)
    glance = light(np.unique((golden_fractions(_GLANCE) * count).astype(int)), middle)
    # With next to no light in these rows, they prove nothing.
    if (usual := np.quantile(glance, 0.75)) <= abs(dark) / 10 or glance.min() > _DARK * usual:
        return blank
    views = np.unique(np.linspace(0, count - 1, min(count, _CLOSE_LOOK)).round().astype(int))
    unlit = light(views, middle) < _DARK * usual
    # A piston may cover the middle rows alone.
    for row in {height // 6, 5 * height // 6} if unlit.any() else ():
        unlit[unlit] = light(views[unlit], slice(row, row + 1)) < _DARK * usual
        if not unlit.any():
            return blank

    def last_blank(inside: int, outside: int) -> int:
        while abs(outside - inside) > 1:
            between = (inside + outside) // 2
            is_blank = light(np.array([between]), middle)[0] < _DARK * usual
            inside, outside = (between, outside) if is_blank else (inside, between)
        return inside

    beside = np.concatenate([[-1], views, [count]])
    for run in (each for each in runs(unlit) if unlit[each.start]):
        first = last_blank(views[run.start], beside[run.start])
        last = last_blank(views[run.stop - 1], beside[run.stop + 1])
        blank[first : last + 1] = last + 1 - first >= _SHORTEST
    return blank & (blank.mean() <= 0.5)
