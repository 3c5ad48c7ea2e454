"""What was learnt about detector rows, kept with the open scan.

Planning a job looks at the same few rows several times, and each look would otherwise read all the
flats and darks, and sample the scan, again.
"""

from collections.abc import Callable, Hashable

import numpy as np

from rectv_core.common.arrays import Floats
from rectv_core.scans.scan import Scan

MOST_ROWS = 48  # for each key


def remembered(scan: Scan, key: Hashable, rows: slice, learn: Callable[[slice], Floats]) -> Floats:
    """A copy of `learn(rows)`, an array (layer, row, column) whose rows are independent."""
    wanted = range(rows.start, rows.stop)
    if len(wanted) > MOST_ROWS:
        return learn(rows)
    known: dict[int, Floats] = scan.memo.setdefault(key, {})
    if len(known.keys() | wanted) > MOST_ROWS:
        known.clear()
    if missing := [row for row in wanted if row not in known]:
        first = missing[0]
        learnt = learn(slice(first, missing[-1] + 1))
        known |= {row: learnt[:, row - first].copy() for row in missing}
    return np.stack([known[row] for row in wanted], axis=1)
